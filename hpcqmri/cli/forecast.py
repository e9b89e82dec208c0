"""What `--dry-run` prints."""

from typing import TYPE_CHECKING

from hpcqmri.cli import options
from hpcqmri.core.remarks import by_cause

if TYPE_CHECKING:
    from hpcqmri.runtime.placement import Placement
    from hpcqmri.workflows.mapping.control.advice import Advice, Traffic
    from hpcqmri.workflows.mapping.control.costs import SubjectSize
    from hpcqmri.workflows.mapping.control.dry_run import Forecast, MethodsForecast


def _to_two_digits(number: float) -> float:
    return float(f"{number:.2g}")


def _in_bytes(count: float) -> str:
    """Return a size to two digits, such as "190 MB"."""
    rounded = _to_two_digits(count)
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if rounded >= size:
            return f"{rounded / size:g} {unit}"
    return f"{rounded / 1e3:g} kB"


def _counted(count: int, singular: str, plural: str) -> str:
    if count == 1:
        return f"1 {singular}"
    return f"{count:,} {plural}"


def _print_placement(placement: "Placement[SubjectSize]") -> None:
    cluster = placement.cluster
    if cluster.backend == "scheduler":  # whose cores only its workers know
        return
    using = _counted(cluster.cores, "core", "cores")
    if cluster.processes and cluster.processes > 1:
        using += f" in {cluster.processes} child processes"
    if cluster.submits_jobs:
        using = f"{_counted(cluster.jobs, 'job', 'jobs')} of {using}"
    seats = "each subject is spread over several cores"
    if placement.whole:
        seats = "each core takes whole subjects"
    print(f"This run: {using}; {seats}")


def _print_traffic(traffic: "Traffic") -> None:
    line = (
        f"File traffic: about {_in_bytes(traffic.per_subject)} for each subject and {_in_bytes(traffic.total)} in all"
    )
    if traffic.on_scratch:
        line += ", if the scratch folder has room"
    if traffic.per_second:
        line += f"; {_in_bytes(traffic.per_second)}/s to keep {_counted(traffic.cores, 'core', 'cores')} busy"
    print(line)


def _print_advice(advice: "Advice") -> None:
    from hpcqmri.runtime.batch.scripts import clock_time

    keys = f'jobs = {advice.jobs}, cores = {advice.cores}, memory = "{advice.gigabytes}GB"'
    if advice.walltime:
        print(f'On a cluster, ask for: {keys}, walltime = "{clock_time(advice.walltime)}"')
    else:
        print(f"On a cluster, ask for: {keys}. A custom model's cost is unknown, so time one subject for the walltime")


def _print_work(forecast: "Forecast") -> None:
    subjects = f"Subjects: {forecast.subjects:,}"
    if forecast.refused:
        subjects += f", and {len(forecast.refused):,} refused"
    print(subjects)
    if forecast.subjects > 1:
        print(f"Voxels: {forecast.voxels:,} in the first subject")
    else:
        print(f"Voxels: {forecast.voxels:,}")
    print(f"Maps: {', '.join(forecast.maps)}")
    by_stage = [f"{count:,} {stage}" for stage, count in forecast.tasks.items()]
    print(f"Tasks: {sum(forecast.tasks.values()):,} ({', '.join(by_stage)})")
    minutes = max((forecast.core_seconds + forecast.preparing_seconds) / 60, 0.1)
    fitting = f"Fitting: roughly {_to_two_digits(minutes):g} core-minutes"
    if forecast.preparing_seconds:
        fitting += f", with {forecast.preparing_seconds / 60:.2g} for training and dictionaries"
    print(fitting)
    print(f"Predicted memory: {forecast.memory / 1e9:.2f} GB for each job, or on this machine")
    print(f"Largest task: about {_in_bytes(forecast.largest_step.size)}, for {forecast.largest_step.title}")
    print(f"Files: {forecast.files:,} in the end, and up to {forecast.work_files:,} more while it runs")


def _print_remarks(forecast: "Forecast") -> None:
    refusals = by_cause(forecast.refused, " is refused")
    for remark in (*forecast.remarks, *refusals):
        print(remark)
    options.warn(forecast.warnings)


def _print_script(script: str | None) -> None:
    if script:
        print(f"\nThe workers' job script:\n{script}", end="")


def print_forecast(forecast: "Forecast") -> None:
    """Print what a run of one job would do and need, and the script of its batch jobs."""
    _print_work(forecast)
    _print_placement(forecast.placement)
    _print_traffic(forecast.traffic)
    _print_advice(forecast.advice)
    _print_remarks(forecast)
    _print_script(forecast.script)


def print_methods_forecast(together: "MethodsForecast") -> None:
    """Print what each of several methods would do, and then what they would need together."""
    for method, forecast in together.methods.items():
        print(f"Method: {method}")
        if together.absent[method]:
            print(f"Absent: {_counted(together.absent[method], 'session', 'sessions')} without its scans")
        if forecast:
            _print_work(forecast)
            _print_traffic(forecast.traffic)
            _print_remarks(forecast)
        else:
            print("Nothing to map")
        print()
    options.warn(together.warnings)
    if together.placement and together.advice:
        _print_placement(together.placement)
        _print_advice(together.advice)
    _print_script(together.script)
