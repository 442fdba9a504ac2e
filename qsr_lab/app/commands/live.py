"""`qsr demo` and `qsr run`."""

import argparse
import json
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_lab.app.commands.arguments import add_bench, count, finite
from qsr_lab.errors import InputError

if TYPE_CHECKING:
    from qsr_lab.bench.settings import Bench

DEMO_FRAMES = 400


def register(commands: Any) -> None:
    demo = commands.add_parser("demo", help="the live readout on a built-in simulated bench")
    demo.add_argument("--pair", nargs=3, type=finite, metavar=("X", "Y", "Z"), help="l, half the separation")
    demo.set_defaults(run=_demo)
    run = commands.add_parser("run", help="the live readout; Ctrl-C ends it")
    add_bench(run)
    run.set_defaults(run=_run)
    for parser in (demo, run):
        parser.add_argument("--frames", type=count, metavar="N", help="stop after N frames")
        parser.add_argument("--json", action="store_true", help="print one JSON line a frame")
        parser.add_argument("--record", type=Path, metavar="FILE", help="record to an HDF5 file")
        parser.add_argument("--whole-frames", action="store_true", help="record every pixel")
        parser.add_argument("--overwrite", action="store_true", help="replace an existing recording")
        parser.add_argument("--gui", action="store_true", help="open the live window")


def _demo(arguments: argparse.Namespace) -> int:
    from qsr_lab.bench.template import demo_bench

    bench = demo_bench(arguments.pair)
    print(f"A simulated pair at ±l, with l = {bench.simulation['pair']}.", file=sys.stderr)
    if arguments.frames is None and not arguments.gui:
        arguments.frames = DEMO_FRAMES
    return _read_out(bench, arguments)


def _run(arguments: argparse.Namespace) -> int:
    from qsr_lab.bench.loading import load_bench

    return _read_out(load_bench(arguments.bench), arguments)


def _read_out(bench: "Bench", arguments: argparse.Namespace) -> int:
    from qsr_lab.app.api import open_session
    from qsr_lab.display.terminal import live_display, summary_text
    from qsr_lab.estimation.result import Estimate
    from qsr_lab.live.summary import Summary

    _check_recording(arguments)
    if arguments.gui:
        from qsr_lab.display.window import check_window

        check_window()
    summary, simulated, systematic = Summary(), None, None
    recording = {"whole_frames": arguments.whole_frames, "overwrite": arguments.overwrite}

    def take(estimate: Estimate) -> None:
        summary.add(estimate)
        if arguments.json:
            sys.stdout.write(json.dumps(estimate.as_dict()) + "\n")
            sys.stdout.flush()

    if arguments.gui and bench.is_simulated:
        from qsr_simulators import SimulatedBench

        simulated = SimulatedBench(bench)
    print("Preparing the readout. The first run after installing also compiles it.", file=sys.stderr)
    try:
        with ExitStack() as cleanup:
            session = cleanup.enter_context(open_session(bench, simulated=simulated))
            systematic = session.setup.systematic
            if arguments.gui:
                from qsr_lab.display.window import show_window

                sliders = {"move_pair": simulated.set_pair, "pair": simulated.pair} if simulated else {}
                show_window(
                    session,
                    frames=arguments.frames,
                    record=arguments.record,
                    on_estimate=take,
                    **recording,
                    **sliders,
                )
                return 0
            if arguments.record:
                session.start_recording(arguments.record, **recording)
            show = (
                None if arguments.json else cleanup.enter_context(live_display(session.setup.readout.labels))
            )
            for reading in cleanup.enter_context(closing(session.readings(arguments.frames))):
                take(reading.estimate)
                if show:
                    show(summary)
    except KeyboardInterrupt:
        # With no end set, Ctrl-C is how a run is meant to finish.
        if arguments.frames is not None or not summary.frames:
            raise
    finally:
        if summary.frames:
            print(summary_text(summary, systematic), file=sys.stderr if arguments.json else sys.stdout)
    return 0


def _check_recording(arguments: argparse.Namespace) -> None:
    if arguments.record:
        from qsr_lab.recording.target import check_record_path

        check_record_path(arguments.record, arguments.overwrite)
    elif arguments.whole_frames and not arguments.gui:
        raise InputError("--whole-frames applies to a recording. Add --record FILE.")
