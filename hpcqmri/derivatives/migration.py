"""The recipes of results in format 1, which recorded less. What they don't say is taken to be as it is now."""

from hpcqmri.derivatives.records import RunRecord, SubjectRecord
from hpcqmri.physics.sequences import SEQUENCES
from hpcqmri.spec.recipe import Reading, Recipe, Settings, shortest_noise


def recipe_of_subject(record: SubjectRecord, now: Recipe) -> Recipe:
    """Return a subject's recipe. The priors and the estimator of a subject in format 1 are those of its run."""
    if record.recipe:
        return record.recipe
    old = record.description or {}
    source: Settings = {"known": {name: _unit_table(*unit) for name, unit in old["units"].items()}}
    if old["noise"]:
        source["noise"] = shortest_noise(old["noise"])
    function = {}
    if "function" in old:
        function["function"] = old["function"]
    return Recipe(
        input=source,
        scans=[_with_endless_times(scan) for scan in old.get("scans", ())],
        model=now.model.replace(identity=now.model.identity | function),
        estimator=now.estimator,
        reading=Reading(b1_hints=now.reading.b1_hints),
    )


def recipe_of_run(run: RunRecord, witness: SubjectRecord, now: Recipe, scans_are_stated: bool) -> Recipe:
    """Return a run's recipe.

    A run in format 1 kept its scans, noise and function with each subject, such as `witness`.
    """
    if run.format > 1:
        return run.job
    subject = recipe_of_subject(witness, now)
    return Recipe(
        input=subject.input | {"known": now.input["known"]},
        scans=subject.scans if scans_are_stated else now.scans,
        model=subject.model.replace(tissue=run.job.model.tissue, priors=run.job.model.priors),
        estimator=run.job.estimator,
    )


def _unit_table(unit: str | None, nominal: float | None) -> Settings:
    """Return a known map's unit as a job states it."""
    table: Settings = {}
    if unit:
        table["unit"] = unit
    if nominal:
        table["nominal"] = nominal
    return table


def _with_endless_times(scan: Settings) -> Settings:
    """Return a scan with "inf" for each required setting that format 1 left out."""
    fields = SEQUENCES[scan["sequence"]].model_fields
    return {key: "inf" for key, field in fields.items() if field.is_required()} | scan
