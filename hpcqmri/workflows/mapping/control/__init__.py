"""Running, resuming, submitting and forecasting a job, and each subject's flow of tasks."""
