"""tgc-models reproduce: the study of Fanourakis, Fassouliotis and Tzamarias, DEMO-HEP 97/09."""

import argparse
from functools import partial
from pathlib import Path

from .. import console, options, outputs, workers

# Fewer leave too few electron events for the figures' samples of 1,000.
_FEWEST_EVENTS = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--toys", type=options.whole(20), default=10_000, metavar="N", help="toys in each study (default: 10000)")
    add("--out", type=Path, default=Path("paper"), metavar="DIR", help="the folder (default: paper)")
    add("--seed", type=options.whole(0), default=1, help="the seed of the simulations and the toys (default: 1)")
    add(
        "--events",
        type=options.whole(_FEWEST_EVENTS),
        default=400_000,
        metavar="N",
        help="events generated for the models, and as many again for the toys (default: 400000)",
    )
    options.add_force(parser)
    workers.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from ...inference.provenance import write_json
    from . import figures, tables
    from .experiment import Experiment

    names = ("table1.json", "table1.txt", "details.json", *figures.NAMES)
    folder = outputs.Folder(arguments.out, names, force=arguments.force)
    with outputs.checkpoint(folder.path / "reproduce") as batches:
        with workers.executor(arguments) as executor:
            how = {"executor": executor, "checkpoint": batches}
            experiment = Experiment.simulate(arguments.events, arguments.seed, **how)
            studies = experiment.studies(arguments.toys, **how)
        text = tables.text(experiment, studies)
        console.show(f"\n{text}")
        folder.write("table1.json", partial(write_json, tables.table1(studies)))
        folder.write("table1.txt", lambda path: path.write_text(text, encoding="utf-8"))
        console.tell("Drawing the figures")
        fits = figures.expansion_fits(experiment)
        for name, figure in figures.draw(experiment, studies, fits):
            folder.write(name, figure.savefig)
        folder.write("details.json", partial(write_json, tables.details(experiment, studies, fits)))
    folder.announce()
