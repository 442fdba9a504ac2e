"""`qsr demo` and `qsr run`."""

import argparse
import json
import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_lab.app.commands.arguments import add_bench, count, finite
from qsr_lab.errors import InputError

if TYPE_CHECKING:
    from qsr_lab.app.output import RelayedStream
    from qsr_lab.bench.settings import Bench
    from qsr_lab.estimation.result import Estimate
    from qsr_lab.instrument.run import Reading
    from qsr_lab.live.summary import Summary

DEMO_FRAMES = 400
_MISFITS = ("out_of_range", "poor_fit", "no_light")
# The second frame shows whether a camera's counter counts.
_FRAMES_TO_JUDGE_LOSSES = 2
_REMEDY_INTERVAL_S = 0.5


def register(commands: Any) -> None:
    demo = commands.add_parser("demo", help="the live readout on a built-in simulated bench")
    demo.add_argument("--pair", nargs=3, type=finite, metavar=("X", "Y", "Z"), help="l, half the separation")
    demo.set_defaults(run=_demo)
    run = commands.add_parser("run", help="the live readout; Ctrl-C ends it")
    add_bench(run)
    run.add_argument(
        "--reference", type=Path, metavar="FILE", help="a recording of one source, to take out vibration"
    )
    run.set_defaults(run=_run)
    for parser in (demo, run):
        parser.add_argument("--frames", type=count, metavar="N", help="stop after N frames")
        parser.add_argument("--json", action="store_true", help="print one JSON line a frame")
        parser.add_argument("--record", type=Path, metavar="FILE", help="record to an HDF5 file")
        parser.add_argument("--whole-frames", action="store_true", help="record every pixel")
        parser.add_argument("--overwrite", action="store_true", help="replace an existing recording")
        parser.add_argument(
            "--sum", type=count, default=1, metavar="N", help="one estimate for every N frames"
        )
        parser.add_argument(
            "--serve", type=int, metavar="PORT", help="answer other programs on this computer, on this port"
        )
        parser.add_argument("--gui", action="store_true", help="open the live window")


def _demo(arguments: argparse.Namespace) -> int:
    from qsr_lab.bench.template import demo_bench

    bench = demo_bench(arguments.pair)
    print(f"A simulated pair at ±l, with l = {bench.simulation['pair']}.", file=sys.stderr)
    if arguments.frames is None and arguments.serve is None and not arguments.gui:
        arguments.frames = math.ceil(DEMO_FRAMES / arguments.sum) * arguments.sum
    return _read_out(bench, arguments)


def _run(arguments: argparse.Namespace) -> int:
    from qsr_lab.bench.loading import load_bench

    bench = load_bench(arguments.bench)
    if arguments.reference:
        bench = bench.replace(sources={"reference": arguments.reference})
    return _read_out(bench, arguments)


def _read_out(bench: "Bench", arguments: argparse.Namespace) -> int:
    from qsr_lab.app.output import relayed_output
    from qsr_lab.bench.calibration_file import stored_calibration
    from qsr_lab.live.summary import Summary

    _check_recording(arguments)
    summary, unprinted, is_calibrated = Summary(arguments.sum), 0, bool(stored_calibration(bench))

    def take(estimate: "Estimate") -> None:
        nonlocal unprinted
        summary.add(estimate)
        output.check()
        if not arguments.json:
            return
        # With nothing to record, these lines are the data, and a slow reader sets the pace.
        if not (arguments.record or arguments.gui):
            output.wait_for_room()
        if output.is_full:
            unprinted += 1
        else:
            output.write(json.dumps(estimate.as_dict()) + "\n")

    with relayed_output() as output:
        try:
            if arguments.gui:
                _in_window(bench, arguments, take)
            else:
                _in_terminal(bench, arguments, take, summary, output)
        except KeyboardInterrupt:
            # With no end set, Ctrl-C is how a run is meant to finish.
            if arguments.frames is not None or not summary.frames:
                raise
        finally:
            if summary.frames:
                _conclude(arguments, summary, is_calibrated, unprinted)
    return 0


def _conclude(arguments: argparse.Namespace, summary: "Summary", is_calibrated: bool, unprinted: int) -> None:
    from qsr_lab.display.terminal import summary_text

    lines = [summary_text(summary)]
    misfits = [status for status in summary.statuses if status in _MISFITS]
    if misfits and arguments.run is _demo:
        lines.append("The demo's readout covers a pair well inside Rayleigh's limit. Try a smaller --pair.")
    elif misfits and not is_calibrated:
        name = arguments.bench
        lines.append(
            f"This bench is not calibrated, which alone can cause {misfits[0]}. "
            f"Run `qsr align {name}`, then `qsr calibrate {name}`."
        )
    if arguments.record and arguments.record.is_file():
        lines.append(f"Analyse the recording with `qsr analyze {arguments.record}`.")
    print("\n".join(lines), file=sys.stderr if arguments.json else sys.stdout)
    if unprinted:
        print(
            f"warning: {unprinted} JSON lines were left out, since nothing read them in time. "
            "`qsr analyze --json` prints a recording's lines in full.",
            file=sys.stderr,
        )


def _in_window(bench: "Bench", arguments: argparse.Namespace, take: "Callable[[Estimate], None]") -> None:
    from qsr_lab.app.window import show_window

    show_window(
        bench,
        arguments.frames,
        record=arguments.record,
        whole_frames=arguments.whole_frames,
        overwrite=arguments.overwrite,
        on_estimate=take,
        sum=arguments.sum,
        serve=arguments.serve,
    )


def _in_terminal(
    bench: "Bench",
    arguments: argparse.Namespace,
    take: "Callable[[Estimate], None]",
    summary: "Summary",
    output: "RelayedStream",
) -> None:
    from qsr_lab.app.api import open_session
    from qsr_lab.devices.acquisition import loss_detection
    from qsr_lab.display.terminal import live_display
    from qsr_lab.live.server import HOST, serving

    with ExitStack() as cleanup:
        publish, newest, remedy_due_s = None, list["Reading"](), 0.0
        if arguments.serve is not None:
            latest, port = cleanup.enter_context(serving(arguments.serve))
            print(f"Serving estimates at TCPIP::{HOST}::{port}::SOCKET.", file=sys.stderr)
            publish = latest.publish
        session = cleanup.enter_context(open_session(bench, summed=arguments.sum, publish=publish))
        cleanup.callback(lambda: setattr(summary, "skipped", session.skipped_frames))
        if arguments.record:
            session.start_recording(
                arguments.record, whole_frames=arguments.whole_frames, overwrite=arguments.overwrite
            )
        labels = session.setup.readout.labels
        show = None if arguments.json else cleanup.enter_context(live_display(summary, labels))
        readings = session.readings(arguments.frames, newest.append if show else None)
        for taken, reading in enumerate(cleanup.enter_context(closing(readings)), 1):
            take(reading.estimate)
            status = reading.estimate.status
            if status != "ok" and (status not in summary.remedies or time.perf_counter() > remedy_due_s):
                summary.remedies[status] = session.remedy(reading)
                remedy_due_s = time.perf_counter() + _REMEDY_INTERVAL_S
            if taken == _FRAMES_TO_JUDGE_LOSSES and bench.camera.driver != "simulated":
                print(f"Lost frames are noticed by {loss_detection(session.rig.camera)}.", file=sys.stderr)
            if show and newest and not output.is_behind:
                show(newest[-1].estimate, session.notice)
            newest.clear()


def _check_recording(arguments: argparse.Namespace) -> None:
    if arguments.record:
        from qsr_lab.recording.target import check_record_path

        check_record_path(arguments.record, arguments.overwrite)
    elif arguments.whole_frames and not arguments.gui:
        raise InputError("--whole-frames applies to a recording. Add --record FILE.")
