import os
import time

import pytest


@pytest.fixture
def drive(monkeypatch, tmp_path):
    """Shows the real window and runs a script in its event loop.

    The script is a generator that is given the window. It yields conditions, and resumes once each holds.
    With a session instead of a job, the script is given the window's view of that run.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QT_QPA_PLATFORM", os.environ.get("QSR_TEST_QT_PLATFORM", "offscreen"))
    from PySide6.QtCore import QTimer

    from qsr_lab.display.window import show_window
    from qsr_lab.display.window.main_window import MainWindow, application
    from qsr_lab.live.job import Job
    from qsr_lab.live.session import Session

    def run(job, script, show=show_window, move_pair=None, pair=(0, 0, 0), **options):
        app, failures, deadline = application(), [], time.perf_counter() + 600
        if is_run := isinstance(job, Session):
            job = Job(job._bench, job.rig, session=job, move_pair=move_pair, pair=pair)

        def steps(window):
            for condition in script(window.measure.view if is_run else window):
                while not condition():
                    assert time.perf_counter() < deadline, "the window never reached the state awaited"
                    assert is_run or window.page.error is None
                    yield True

        def advance():
            nonlocal progress, window
            if window is None:
                (window,) = [w for w in app.topLevelWidgets() if isinstance(w, MainWindow)]
                progress = steps(window)
            try:
                if next(progress, False):
                    return
            except BaseException as error:
                failures.append(error)
            timer.stop()
            window.close()

        progress = window = None
        timer = QTimer(interval=20)
        timer.timeout.connect(advance)
        timer.start()
        try:
            show(job, **options)
        finally:
            timer.stop()
            if failures:
                raise failures[0]

    return run
