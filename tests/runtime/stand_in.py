"""Stands in for the commands of PBS, LSF and HTCondor, by the name that it is called with.

It prints what their manuals show, and runs each job's script as a process on this machine.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

JOBS = Path(os.environ["STAND_IN_JOBS"])
SERVER = "other"  # of PBS, which isn't the default one


def condor_command(script):
    """By the rules of HTCondor's macros and of its quoted arguments."""
    text = re.search(r'^Arguments = "(.*)"$', script, re.M)[1].replace('""', '"')
    assert not re.search(r"\$(?!\(DOLLAR\))", text)
    words = re.findall(r"'((?:[^']|'')*)'|(\S+)", text.replace("$(DOLLAR)", "$"))
    return [re.search(r"^Executable = (.*)", script, re.M)[1], *(a.replace("''", "'") or b for a, b in words)]


def submit(script, name, variable, suffix="", words=None):
    number = 101 + len(list(JOBS.glob("*.json")))
    (JOBS / f"{number}.script").write_text(script)
    process = None
    if number > 101:  # the first job vanishes from the queue, as if someone had deleted it
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        environment = os.environ | {variable: f"{number}{suffix}"}
        words = words or ["bash", JOBS / f"{number}.script"]
        process = subprocess.Popen(words, env=environment, start_new_session=True, **quiet).pid
    (JOBS / f"{number}.json").write_text(json.dumps([re.search(name, script)[1], process]))
    print("Welcome to Stampede3")
    return number


def running():
    for path in JOBS.glob("*.json"):
        with contextlib.suppress(OSError, ValueError):
            name, process = json.loads(path.read_text())
            if Path(f"/proc/{process}/cmdline").read_text():
                yield path.stem, name, process


def main(command, *words):
    if command == "qsub":
        print(f"{submit(Path(words[-1]).read_text(), r'#PBS -N (.*)', 'PBS_JOBID', f'.{SERVER}.example')}.{SERVER}")
    elif command == "bsub":
        print(f"Job <{submit(sys.stdin.read(), r'#BSUB -J (.*)', 'LSB_JOBID')}> is submitted to queue <normal>.")
    elif command == "condor_submit":
        script = Path(words[-1]).read_text()
        variable = re.search(r"environment = (\w+)=\$\(ClusterId\)", script)[1]
        number = submit(script, r"batch_name = (.*)", variable, words=condor_command(script))
        print(f"Submitting job(s).\n1 job(s) submitted to cluster {number}.")
    for number, name, process in running():
        whole_id = f"{number}.{SERVER}"
        if (command in ("bkill", "condor_rm") and number in words) or (command == "qdel" and whole_id in words):
            os.killpg(process, signal.SIGKILL)
        elif command == "qselect" and name in words and f"@{SERVER}" in words:
            print(whole_id)
        elif command == "qstat" and whole_id in words:
            print(f"Job Id: {whole_id}\n    Job_Name = {name}\n    job_state = R\n")
        elif command == "bjobs":
            print(f"{number}|RUN|{name}")
        elif command == "condor_q":
            print(f"{number} 2 {name} undefined")
    if command == "bjobs" and not list(running()):
        sys.exit("No unfinished job found")


if __name__ == "__main__":
    main(*sys.argv[1:])
