import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
import pyvisa
from pyvisa.constants import ControlFlow

from qsr_drivers import stage as visa_stage
from qsr_drivers.visa import PM100, Controllers
from qsr_lab.bench.device_settings import PowerMeterSettings, StageSettings
from qsr_lab.errors import DeviceError, InputError, QsrWarning
from qsr_simulators.instruments import Esp301, Gcs, InstrumentServer, Motor, Pm100

PROTOCOLS = {"esp301": Esp301, "gcs": Gcs}
ARRIVAL_QUERY = {"esp301": "1MD?", "gcs": "ONT? 1"}
TIMEOUT_S = 1.5


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def meter_server(cleanup):
    """Its nth reading is n µW, so a reply to an earlier query is recognised."""
    readings = itertools.count(1)
    return cleanup.enter_context(InstrumentServer(Pm100(lambda: next(readings) * 1e-6)))


@pytest.fixture
def open_meter(cleanup):
    def open_(address, wavelength_nm=633):
        settings = PowerMeterSettings("pm100", address, timeout_s=TIMEOUT_S, averages=4)
        return cleanup.enter_context(closing(PM100(settings, wavelength_nm)))

    return open_


@pytest.fixture(params=PROTOCOLS)
def axis(request, cleanup):
    """A stage whose controller allows ±5 mm, and whose bench file allows -2 to 8 mm."""
    motors = {name: Motor((-5, 5), speed_per_s=50) for name in "12"}
    server = cleanup.enter_context(InstrumentServer(PROTOCOLS[request.param](motors)))
    controllers = cleanup.enter_context(closing(Controllers()))

    def open_(**keys):
        settings = StageSettings(request.param, (-2, 8), server.address, **keys)
        return controllers.open_stage(settings, "stage.x")

    return SimpleNamespace(open=open_, server=server, motors=motors, motor=motors["1"], driver=request.param)


def test_meter_is_configured_and_read(meter_server, open_meter):
    meter_server.instrument.respond("LEFT BY AN EARLIER PROGRAM")
    meter = open_meter(meter_server.address)
    assert (meter_server.instrument.wavelength_nm, meter_server.instrument.averages) == (633, 4)
    assert {"SENS:POW:UNIT W", "SENS:POW:RANG:AUTO ON"} <= set(meter_server.commands)
    assert meter.read_watts() == 1e-6


def test_over_range_is_nan(cleanup, open_meter):
    server = cleanup.enter_context(InstrumentServer(Pm100(lambda: 2.0)))
    assert math.isnan(open_meter(server.address).read_watts())


def test_ignored_wavelength_is_noticed(meter_server, open_meter):
    with pytest.raises(DeviceError, match="stays at 1064 nm instead of 1550"):
        open_meter(meter_server.address, 1550)


@pytest.mark.parametrize("fault", ["late", "garbage", "disconnect"])
@pytest.mark.slow
def test_after_a_fault_the_next_reading_is_the_new_one(meter_server, open_meter, fault):
    meter = open_meter(meter_server.address)
    meter_server.inject(fault, "MEAS:POW?")
    with pytest.raises(DeviceError, match="MEAS:POW"):
        meter.read_watts()
    assert [meter.read_watts(), meter.read_watts()] == [2e-6, 3e-6]


def test_threads_never_get_each_others_replies(meter_server, open_meter):
    meter = open_meter(meter_server.address)
    with ThreadPoolExecutor(4) as pool:
        readings = list(pool.map(lambda _: round(meter.read_watts() * 1e6), range(100)))
    assert sorted(readings) == list(range(1, 101))


def test_meter_that_is_off_or_has_no_address_fails_on_opening(meter_server, open_meter):
    meter_server.close()
    with pytest.raises(DeviceError, match="Check its power, cable and address"):
        open_meter(meter_server.address)
    with pytest.raises(DeviceError, match="Opening the power meter at nonsense"):
        open_meter("nonsense")
    with pytest.raises(InputError, match="no address"):
        open_meter(None)


def test_axes_of_one_controller_move_separately(axis):
    first, second = axis.open(), axis.open(axis=2)
    assert not axis.motor.is_on
    first.move_to(1.2345678)
    second.move_to(-0.00005)
    assert (axis.motor.position, axis.motors["2"].position) == (1.2345678, -0.00005)
    assert (first.position_mm(), second.position_mm()) == (1.2345678, -0.00005)


@pytest.mark.parametrize("target", [-2.001, math.nan])
def test_move_beyond_the_bench_files_limits_is_never_sent(axis, target):
    stage = axis.open()
    sent = list(axis.server.commands)
    with pytest.raises(DeviceError, match=r"outside the limits of \[stage.x\]"):
        stage.move_to(target)
    assert list(axis.server.commands) == sent


def test_controllers_own_limit_is_reported_and_the_stage_still_works(axis):
    stage = axis.open()
    axis.motor.travel = (-1, 1)
    with pytest.raises(DeviceError, match=r"positive software limit|out of limits"):
        stage.move_to(3)
    assert {"1ST", "STP"} & set(axis.server.commands)
    stage.move_to(0.5)
    assert stage.position_mm() == 0.5


@pytest.mark.slow
def test_jammed_stage_times_out_and_is_stopped(axis):
    axis.motor.speed_per_s = 0
    with pytest.raises(DeviceError, match="did not reach 1 mm"):
        axis.open(timeout_s=TIMEOUT_S).move_to(1)
    assert axis.motor.is_on and not axis.motor.is_moving


def test_ctrl_c_stops_the_stage(axis, monkeypatch):
    def interrupt(seconds):
        assert axis.motor.is_moving
        raise KeyboardInterrupt

    axis.motor.speed_per_s = 0.001
    monkeypatch.setattr(visa_stage, "time", SimpleNamespace(perf_counter=lambda: 0, sleep=interrupt))
    with pytest.raises(KeyboardInterrupt):
        axis.open().move_to(4)
    assert not axis.motor.is_moving


@pytest.mark.parametrize("fault", ["late", "disconnect"])
@pytest.mark.slow
def test_fault_in_mid_move_stops_the_stage(axis, fault):
    stage = axis.open(timeout_s=TIMEOUT_S)
    axis.motor.speed_per_s = 0.001
    axis.server.inject(fault, ARRIVAL_QUERY[axis.driver])
    with pytest.raises(DeviceError, match="failed on"):
        stage.move_to(4)
    assert not axis.motor.is_moving
    assert stage.position_mm() == pytest.approx(axis.motor.position, abs=1e-9)


@pytest.mark.slow
def test_stop_that_cannot_be_confirmed_is_said(axis):
    stage = axis.open(timeout_s=TIMEOUT_S)
    axis.server.close()
    with pytest.warns(QsrWarning, match="may still be moving"), pytest.raises(DeviceError):
        stage.move_to(1)


def open_single(cleanup, instrument, driver, **keys):
    server = cleanup.enter_context(InstrumentServer(instrument))
    settings = StageSettings(driver, (-1, 1), server.address, **keys)
    return cleanup.enter_context(closing(Controllers())).open_stage(settings, "stage.z")


@pytest.mark.parametrize("driver", PROTOCOLS)
def test_controller_in_micrometres(cleanup, driver):
    motors = {"1": Motor((-100, 100), 1e4)}
    instrument = Gcs(motors) if driver == "gcs" else Esp301(motors, unit_code=3)
    stage = open_single(cleanup, instrument, driver, gcs_unit="um")
    stage.move_to(0.05)
    assert (motors["1"].position, stage.position_mm()) == pytest.approx((50, 0.05))


def test_rotation_stage_and_unreferenced_axis_are_explained(cleanup):
    motors = {"1": Motor((-5, 5), 50)}
    with pytest.raises(DeviceError, match="not in mm"):
        open_single(cleanup, Esp301(motors, unit_code=7), "esp301")
    motors["1"].is_referenced = False
    with pytest.raises(DeviceError, match="not referenced"):
        open_single(cleanup, Gcs(motors), "gcs").move_to(0.5)


def test_esp301_on_a_serial_port(cleanup):
    motor = Motor((-5, 5), 50)
    server = cleanup.enter_context(InstrumentServer(Esp301({"1": motor})))
    # pyserial carries the port over a socket.
    settings = StageSettings("esp301", (-1, 1), f"ASRLsocket://127.0.0.1:{server.port}::INSTR")
    cleanup.enter_context(closing(Controllers())).open_stage(settings, "stage.x").move_to(0.25)
    assert motor.position == 0.25
    (port,) = pyvisa.ResourceManager("@py").list_opened_resources()
    assert (port.baud_rate, port.flow_control) == (921600, ControlFlow.rts_cts)


def test_a_meter_that_is_not_found_points_to_thorlabs_driver(devices):
    with pytest.raises(DeviceError, match="Driver Switcher"):
        devices(power_meter={"driver": "pm100", "address": "nonsense"}).power_meter()
