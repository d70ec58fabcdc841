"""tgc-models study."""

import argparse

from . import console, options, outputs, workers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_analysis(parser)
    parser.add_argument("--toys", type=options.whole(), metavar="N", help="the number of toys, in place of the file's")
    workers.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..inference.study import run_toys
    from .analysis import Analysis

    analysis = Analysis(arguments.analysis)
    names = ("study.tgc", "study.json", "study.html")
    folder = outputs.Folder(options.results_folder(arguments), names, force=arguments.force)
    wanted, n = analysis.settings.study, arguments.toys or analysis.settings.study.toys
    with outputs.checkpoint(folder.path / "study") as batches:
        with workers.executor(arguments) as executor:
            pool, model = analysis.pool(), analysis.model()
            console.tell(f"Running {n} toys")
            with analysis.at("study"):
                study = run_toys(
                    model,
                    wanted.truth,
                    n=n,
                    seed=wanted.seed,
                    pool=pool,
                    fixed=analysis.settings.fixed,
                    batch_size=wanted.batch_size,
                    executor=executor,
                    checkpoint=batches,
                )
        report = analysis.report(study)
        console.show(report)
        folder.write("study.html", report.to_html)
        folder.write("study.json", report.to_json)
        folder.write("study.tgc", study.save)
    folder.announce()
