"""Where tasks run: on this machine or on a cluster. It knows no physics and no images.

A *task* is one call that reads and writes files (`tasks`). A *flow* is a subject's tasks, which it yields one *phase*
after another (`flows`). A *bundle* is several flows for one core (`bundles`).

One subject goes through a run with `backend = "slurm"` like this:

1. `session` claims the output folder (`lock`), and gives the run the right to change it (`lease`).
2. `placement` chooses the jobs and processes, and whether the subject runs whole or is spread. `running` does the rest.
3. `backends/jobqueue` starts a dask scheduler in the driver. `backends/supply` submits and watches its jobs, through
   `batch/site`. Each job runs `backends/worker`.
4. If the subject is spread, `flows.stream` hands each phase to `backends/distributed` as a dask graph (`graphs`). If it
   is whole, `dealing` puts it into a bundle, which is one dask task.
5. On a worker, `backends/remote_task` gives that work to the job's `runner`, which may use a child process
   (`children`). A whole subject is worked on in the node's `scratch` folder.
6. Its outcome returns to the driver as a dask event (`news`). If a child, a worker or a job dies, `deaths` decides.

With `slurm-array`, `backends/array` and `backends/element` take the place of the scheduler and its workers, and files
carry the work and the news. On one machine, `backends/local` takes their place.
"""
