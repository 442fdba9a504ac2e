"""Fakes of the makers' libraries, as far as slmsuite's real classes call them."""

import ctypes
from collections import namedtuple
from types import SimpleNamespace

import numpy as np

ROWS, COLUMNS = 120, 160


class SantecDll:
    """One controller, which is opened and closed by its number."""

    SLM_STATUS_DICT = {0: ("SLM_OK", ""), -2: ("SLM_NOT_OPEN_MONITOR", "")}  # noqa: RUF012
    SLM_DRIVEBOARD_ERROR = SLM_OPTIONBOARD_ERROR = {}  # noqa: RUF012
    USHORT = ctypes.c_ushort

    def __init__(self, table_nm):
        self.table_nm, self.saves, self.is_open, self.shown = table_nm, 0, False, None

    def __getattr__(self, name):
        return lambda *_: 0

    def SLM_Ctrl_ReadWL(self, number, wavelength, phase):
        wavelength.value, phase.value = self.table_nm, 200
        return 0

    def SLM_Ctrl_WriteWL(self, number, wavelength, phase):
        self.table_nm = wavelength.value
        return 0

    def SLM_Ctrl_WriteAW(self, number):
        self.saves += 1
        return 0

    def SLM_Disp_Info2(self, display, width, height, name):
        width.value, height.value = COLUMNS, ROWS
        name.value = b"LCOS-SLM,SOC,8001,2018021001" if display == 2 else b"Desktop"
        return 0

    def SLM_Disp_Open(self, display):
        self.is_open = True
        return 0

    def SLM_Disp_Close(self, display):
        self.is_open = False
        return 0

    SLM_Ctrl_Close = SLM_Disp_Close

    def SLM_Disp_Data(self, display, width, height, flags, levels):
        self.shown = np.array(levels).reshape(height, width)
        return 0 if self.is_open else -2


class HoloeyeSdk:
    wavelength_nm = None

    def __init__(self):
        self.SDK, self.SLM = SimpleNamespace(Init=lambda *_: 0), SimpleNamespace(Init=lambda preselect: self)
        self.errorCode = self.close = self.showPhaseData = lambda *_, **__: 0
        self.width_px, self.height_px, self.pixelsize_um = lambda: COLUMNS, lambda: ROWS, lambda: 8.0
        self.window = lambda: self

    def setWavelength(self, wavelength_nm):
        self.wavelength_nm = wavelength_nm
        return 0


class HamamatsuDll:
    def __init__(self):
        self.mode = "DVI"

        def check(board, mode):
            mode._obj.value = self.mode == "USB"
            return 1

        def select(board, mode):
            self.mode = "USB" if mode else "DVI"
            return 1

        # Plain functions, since slmsuite sets their argument types.
        self.Mode_Check, self.Mode_Select = check, select

    def __getattr__(self, name):
        return lambda *_: 1


class Node:
    """A GenICam feature."""

    def __init__(self, value, low=-np.inf, high=np.inf):
        self.value, self.GetMin, self.GetMax = value, lambda: low, lambda: high

    def GetValue(self):
        return self.value

    def SetValue(self, value):
        self.value = value if isinstance(value, str) else min(max(value, self.GetMin()), self.GetMax())

    def GetAccessMode(self):
        return "RW"

    def Execute(self):
        pass


class Spinnaker:
    """The module PySpin, its system, its list of cameras and its one camera."""

    SpinnakerException = type("SpinnakerException", (Exception,), {})
    CStringPtr = CIntegerPtr = staticmethod(lambda node: node)
    IsReadable = IsWritable = staticmethod(lambda node: True)
    RW = "RW"

    def __init__(self):
        self.nodes = {
            **{name: Node(0) for name in ("OffsetX", "OffsetY", "TriggerSoftware", "GammaEnable")},
            **{name: Node("") for name in ("GainAuto", "ExposureAuto", "ExposureMode", "BlackLevelSelector")},
            **{f"Trigger{name}": Node("") for name in ("Mode", "Source", "Selector")},
            **{name: Node("") for name in ("PixelFormat", "AdcBitDepth", "AcquisitionFrameRateEnable")},
            **{f"Binning{name}": Node(1) for name in ("Horizontal", "Vertical")},
            **{f"Width{end}": Node(COLUMNS) for end in ("", "Max")},
            **{f"Height{end}": Node(ROWS) for end in ("", "Max")},
            "Gain": Node(12.0, 0, 24),
            "BlackLevel": Node(4.0, 0, 10),
            "ExposureTime": Node(1000.0, 10, 1e7),
            "DeviceSerialNumber": Node("2100"),
        }
        self.System, self.GetNode, self.GetSize = self, self.nodes.get, lambda: 1
        self.GetNDArray = lambda: np.full((ROWS, COLUMNS), 1600, np.uint16)

    def __getattr__(self, name):
        if name in self.nodes:
            return self.nodes[name]
        if name in ("GetInstance", "GetCameras", "GetByIndex", "GetNextImage") or name.endswith("NodeMap"):
            return lambda *_: self
        if name.endswith(("Init", "Acquisition")) or name in (
            "IsStreaming",
            "IsIncomplete",
            "Release",
            "Clear",
        ):
            return lambda: False
        if name[0].isupper() and name.partition("_")[2] and name.partition("_")[0] in self.nodes:
            return name
        raise AttributeError(name)


class PylablibCamera:
    """One that does not tell its bit depth."""

    exposure_s, roi = 0.01, (0, COLUMNS, 0, ROWS, 1, 1)

    def get_device_info(self):
        return ("model", "serial")

    def get_data_dimensions(self):
        return ROWS, COLUMNS

    def get_exposure(self):
        return self.exposure_s

    def set_exposure(self, exposure_s):
        self.exposure_s = exposure_s

    def get_roi(self):
        return self.roi

    def snap(self, timeout):
        return np.full((ROWS, COLUMNS), 900, np.uint16)

    def close(self):
        pass


class PylablibThorlabs(PylablibCamera):
    def get_sensor_info(self):
        return namedtuple("TSensorInfo", "sensor_type bit_depth")("mono", 10)


class PylablibAndor(PylablibCamera):
    em_gain = 1

    def get_channel_bitdepth(self):
        return 14

    def get_EMCCD_gain(self):
        return self.em_gain, False

    def set_EMCCD_gain(self, gain):
        self.em_gain = gain


class PylablibZyla(PylablibCamera):
    def get_attribute_value(self, name):
        return {"BitDepth": "11 Bit or 12 Bit"}[name]
