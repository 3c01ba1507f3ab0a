"""A real Slurm of one node."""

import os
import re
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from deploy.tests.processes import await_port, daemon, exposed, run, wait_for

# The node claims more than it has, so that a client and its workers all fit.
_CONFIG = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
MessageTimeout=60
KillWait=120
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=65536
PartitionName=main Nodes=localhost Default=YES State=UP
"""


@contextmanager
def running_slurm(folder):
    # Dask Gateway calls sbatch with an empty environment, so the settings must be in the usual place.
    settings = Path("/etc/slurm")
    assert os.path.ismount(settings), "Run these tests through deploy/tests/run.sh."
    (settings / "slurm.conf").write_text(_CONFIG.format(folder=folder))
    (settings / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    for name in ("state", "spool"):
        (folder / name).mkdir()
    key = folder / "munge.key"
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    munged = ["munged", "--foreground", "--force", f"--key-file={key}", f"--socket={folder}/munge.socket"]
    munged += [f"--pid-file={folder}/munge.pid", f"--seed-file={folder}/munge.seed"]
    with ExitStack() as stack:
        stack.enter_context(daemon(munged, folder / "munged.log"))
        wait_for((folder / "munge.socket").exists, "munged", 60)
        for name, port in (("slurmctld", 6817), ("slurmd", 6818)):
            await_port(stack.enter_context(daemon([name, "-D"], folder / f"{name}.log")), port)
        wait_for(lambda: run("sinfo", "--noheader", "--format=%t") == "idle", "an idle node", 120)
        yield


def queue(name=None):
    """The numbers of the jobs that have not finished."""
    return run("squeue", "--noheader", "--format=%i", *([f"--name={name}"] if name else [])).split()


def await_empty_queue():
    wait_for(lambda: not queue(), "every job to leave the queue", 150)


def cancel_all():
    if jobs := queue():
        subprocess.run(["scancel", *jobs], check=False)
    await_empty_queue()


class Job:
    def __init__(self, script, words, folder, options=(), variables=None):
        environment = os.environ | (variables or {})
        self.number = run("sbatch", "--parsable", *options, script, *words, cwd=folder, env=environment)
        self.folder = folder

    def __getitem__(self, field):
        return re.search(rf"\b{field}=(\S*)", run("scontrol", "show", "job", self.number))[1]

    @property
    def log(self):
        path = self.folder / f"slurm-{self.number}.out"
        return path.read_text() if path.exists() else ""

    def until(self, condition, what):
        """Waits for something that must happen while the job is still queued or running."""

        def happened():
            assert not exposed()
            alive = self.number in queue()
            found = condition()
            assert found or alive, f"The job ended before {what}:\n{self.log}"
            return found

        try:
            return wait_for(happened, what, pause=0.5)
        finally:
            print(self.log[-6000:])

    def finish(self):
        """The exit status, once the job and all that it submitted have left the queue."""
        self.until(lambda: self.number not in queue(), "its end")
        await_empty_queue()
        status, signal = map(int, self["ExitCode"].split(":"))
        return status or -signal
