"""Published results, beside ours."""
