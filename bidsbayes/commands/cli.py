"""The ``bidsbayes`` command: from arguments to a job, and from its outcome to an exit code."""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsbayes.commands.options import LEVELS, build_parser
from bidsbayes.common.errors import BidsBayesError, MissingInputError, UnknownLevelError, UsageError, listing
from bidsbayes.common.notes import Console, log, logging_to

if TYPE_CHECKING:
    from bidsbayes.inputs.selection import Selection
    from bidsbayes.planning.request import Request
    from bidsbayes.statsmodel.reading import StatsModel
    from bidsbayes.workflow.job import Job


def _atlas(text: str | None) -> Path | str | None:
    if text is None or not (Path(text).is_file() or "/" in text or "." in text):
        return text
    if not Path(text).is_file():
        raise MissingInputError(f"{text} is not a file. Give --atlas a label image, or a TemplateFlow atlas by name.")
    return Path(text).absolute()


def _model(arguments: argparse.Namespace, settings: dict[str, Any]) -> "StatsModel | None":
    from bidsbayes.statsmodel.reading import read_stats_model

    if arguments.model is None:
        return None
    options = [
        f"--{name.replace('_', '-')}"
        for name in ("contrast", "nuisance", "group_formula", "group_contrast")
        if getattr(arguments, name)
    ]
    keys = ("design.hrf", "design.condition_column", "design.periods", "participant.combine", "group.paired")
    if clashing := options + [key for key in keys if key in settings]:
        raise UsageError(f"{arguments.model} takes the place of {listing(clashing)}. Give one or the other.")
    model = read_stats_model(arguments.model)
    model.run_filters()  # refuses a wrong one now, and not after the runs are analysed
    return model


def _request(arguments: argparse.Namespace) -> "Request":
    from bidsbayes.analyses.registry import DEFAULTS, SETTINGS
    from bidsbayes.analyses.thresholds import AUTO
    from bidsbayes.common.settings import parse_assignment, resolve
    from bidsbayes.design.contrasts import Contrast
    from bidsbayes.design.formula import Formula
    from bidsbayes.inputs.text import read_toml
    from bidsbayes.outputs.names import check_labels
    from bidsbayes.planning.request import Request
    from bidsbayes.statsmodel.designs import contrasts_in

    given = [(str(arguments.config), *item) for item in read_toml(arguments.config).items()] if arguments.config else []
    chosen = resolve(SETTINGS, given + [("--set", *parse_assignment(text)) for text in arguments.set])
    settings = DEFAULTS | chosen
    if arguments.level == "participant" and settings["design.scaling"] != "percent" and "ppm.effect" not in chosen:
        settings["ppm.effect"] = AUTO
    contrasts, group_contrasts = (
        list(map(Contrast.parse, texts)) for texts in (arguments.contrast, arguments.group_contrast)
    )
    for named in (contrasts, group_contrasts):
        check_labels([contrast.name for contrast in named], "Give each contrast a short name of its own.")
    formula = Formula.parse(arguments.group_formula) if arguments.group_formula else Formula()
    if "none" in arguments.nuisance and len(set(arguments.nuisance)) > 1:
        raise UsageError("--nuisance none cannot stand beside other terms. Give one or the other.")
    model = _model(arguments, chosen)
    if model:
        contrasts = contrasts_in(model.run, [], "constant")
        settings["participant.combine"] = "sessions" if model.across_sessions else "runs"
    log.debug("Settings: %s", settings)
    return Request(
        settings,
        contrasts,
        arguments.nuisance or ["auto"],
        arguments.smoothing,
        arguments.random_seed,
        _atlas(arguments.atlas),
        model,
        None,
        formula,
        group_contrasts,
        frozenset(chosen),
    )


def _selection(arguments: argparse.Namespace, model: "StatsModel | None") -> "Selection":
    from bidsbayes.inputs.selection import Selection, entity_filter, read_filter_file

    filters = [{key: labels} for key, labels in (("ses", arguments.session_label), ("task", arguments.task)) if labels]
    from_file = [read_filter_file(arguments.bids_filter_file)] if arguments.bids_filter_file else []
    from_file += [entity_filter(model.input, model.path)] if model else []
    return Selection(arguments.participant_label, [*filters, *from_file], arguments.space, arguments.shard)


def make_job(arguments: argparse.Namespace) -> "Job":
    """Check the arguments, and open the input and output folders. Nothing is written."""
    from bidsbayes.analyses.registry import ANALYSES
    from bidsbayes.inputs.dataset import Dataset, check_bids_root
    from bidsbayes.outputs.folder import OutputFolder
    from bidsbayes.workflow.job import Job

    if arguments.level not in LEVELS:
        raise UnknownLevelError(f"'{arguments.level}' is not an analysis level. Choose from: {listing(LEVELS)}.")
    request = _request(arguments)
    if arguments.mask and not arguments.mask.is_file():
        raise MissingInputError(f"{arguments.mask} is not a file. Give --mask a NIfTI image.")
    group, validate = arguments.level == "group", not arguments.skip_bids_validation
    for path in arguments.derivatives:
        if not path.is_dir():
            raise MissingInputError(f"{path} is not a folder. Give --derivatives the top folder of a dataset.")
    if group:
        if arguments.shard != (0, 1):
            raise UsageError("--shard divides the participant level. Leave it out for the group.")
        check_bids_root(arguments.bids_dir, validate=validate)
        dataset = Dataset(arguments.bids_dir.resolve(), ())
    else:
        dataset = Dataset.open(
            arguments.bids_dir, arguments.derivatives, validate=validate, database=arguments.bids_database_dir
        )
    analyses = [ANALYSES[name] for name in dict.fromkeys(arguments.analysis or ["glm"] * (not group))]
    for analysis in analyses:
        if analysis.validate and not group:
            analysis.validate(request)
    return Job(
        dataset,
        OutputFolder.open(arguments.output_dir, dataset.root, dataset.derivatives),
        _selection(arguments, request.model),
        analyses,
        request,
        mask=arguments.mask.absolute() if arguments.mask else None,
        first_level=[path.resolve() for path in arguments.derivatives] if group else (),
        work_dir=arguments.work_dir,
        mem_mb=arguments.mem_mb,
        overwrite=arguments.overwrite,
        dry_run=arguments.dry_run,
        report=not arguments.no_report,
    )


def _run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    log.setLevel(logging.DEBUG if arguments.verbose else logging.INFO)

    from bidsbayes.common.jit import offer_cache
    from bidsbayes.parallel import threads
    from bidsbayes.workflow.group import run_group
    from bidsbayes.workflow.participant import run_participants

    job = make_job(arguments)
    offer_cache(arguments.work_dir / "kernels" if arguments.work_dir else None)
    with threads(arguments.nprocs):
        (run_group if arguments.level == "group" else run_participants)(job)
    if job.failures:
        log.info("Not finished, for the reasons above: %s", listing((failure.about for failure in job.failures), 50))
    return job.failures[0].error.exit_code if job.failures else 0


def _terminate(number: int, _: Any) -> None:
    raise KeyboardInterrupt(number)


def guarded(command: Callable[[], int]) -> int:
    """Run a command with the log on standard error, and turn errors and signals into a message and an exit code."""
    # pybids and matplotlib look for settings at home, and raise for a user who has none or may not enter it.
    if not os.access(os.path.expanduser("~"), os.X_OK):  # noqa: PTH111  (pathlib's version is what raises)
        os.environ["HOME"] = "/nonexistent"
    main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, _terminate) if main_thread else None
    with logging_to(Console()):
        try:
            return command()
        except BidsBayesError as error:
            log.error("%s", error)
            return error.exit_code
        except KeyboardInterrupt as stop:
            log.error("Stopped. Run the same command again to go on: finished work is kept.")
            return 128 + (stop.args[0] if stop.args else signal.SIGINT)
        except BrokenPipeError:  # the reader of --dry-run has seen enough
            sys.stdout = None
            return 0
        finally:
            if earlier is not None:
                signal.signal(signal.SIGTERM, earlier)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is ours: collecting the imported libraries' objects would take half a second
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    return guarded(lambda: _run(argv))
