"""Reads live estimates with pyvisa, as LabVIEW or MATLAB would. It starts `qsr demo --serve` to talk to."""

import json
import re
import subprocess
import sys

import pyvisa

# With port 0 the system chooses one. On a bench, give `qsr run` a fixed one, such as 5025.
command = [sys.executable, "-m", "qsr_lab", "demo", "--serve", "0"]
with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run:
    try:
        address = next(found[0] for line in run.stderr or () if (found := re.search(r"TCPIP\S+SOCKET", line)))
        feed = pyvisa.ResourceManager("@py").open_resource(
            address, read_termination="\n", write_termination="\n", timeout=300_000
        )
        print(feed.query("*IDN?"))
        estimate = json.loads(feed.query("READ?"))
        print(estimate["time"], estimate["status"], estimate["lx"])
        for _ in range(3):
            lx, sigma = feed.query_ascii_values("READ? lx,sigma_lx")
            print(f"lx = {lx:.4f} +/- {sigma:.4f}")
        print(feed.query("SYST:ERR?"))
        feed.close()
    finally:
        run.terminate()
