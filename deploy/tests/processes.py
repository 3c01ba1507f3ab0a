"""Starting, awaiting and stopping real processes."""

import re
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

DEPLOY = Path(__file__).resolve().parents[1]
# Only a failure waits this long. A cold cache on a busy machine can take minutes.
PATIENCE = 600


def run(*words, **options):
    done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE, **options)
    assert done.returncode == 0, f"{words} failed:\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def wait_for(condition, what, seconds=PATIENCE, pause=0.25):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        time.sleep(pause)
    return found


@contextmanager
def daemon(words, log, **options):
    """Keeps a process running, and ends it with all its children. pytest shows its log on a failure."""
    with open(log, "w") as file:
        process = psutil.Popen(words, stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            family = [process, *process.children(recursive=True)]
            process.terminate()
            for survivor in psutil.wait_procs(family, timeout=20)[1]:
                with suppress(psutil.NoSuchProcess):
                    survivor.kill()
            psutil.wait_procs(family, timeout=20)
        print(f"--- {log}\n{log.read_text()[-6000:]}")


def listeners():
    """The address, port and process of every listening socket in this network namespace."""
    return [(*each.laddr, each.pid) for each in psutil.net_connections("tcp") if each.status == "LISTEN"]


def await_port(process, port):
    def listening():
        assert process.poll() is None, f"{process.args} ended."
        return any(number == port for _, number, _ in listeners())

    wait_for(listening, f"port {port}")


def exposed():
    """Sockets that listen beyond loopback, but for those of Slurm's and MPI's own launchers."""
    found = set()
    for address, port, pid in listeners():
        with suppress(psutil.NoSuchProcess):
            if pid and address not in ("127.0.0.1", "::1"):
                name = psutil.Process(pid).name()
                if not name.startswith(("srun", "mpiexec", "hydra")):
                    found.add((name, address, port))
    return found


def with_site_settings(shipped, folder, **settings):
    """A copy of a shipped file, in which only the values of these settings differ."""
    text = (DEPLOY / shipped).read_text()
    start = text.index("# Site settings")
    end = text.index("\n\n", start)
    block = text[start:end]
    for name, value in settings.items():
        block, count = re.subn(rf"(?m)^({name} ?= ?).*$", lambda found, new=value: f"{found[1]}{new}", block)
        assert count == 1, f"{shipped} has no site setting {name}."
    copy = folder / Path(shipped).name
    copy.write_text(text[:start] + block + text[end:])
    return copy


def make_certificate(folder):
    """With the command of docs/clusters.md."""
    folder.mkdir()
    words = (
        "openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj /CN=distcde -keyout tls.key -out tls.crt"
    )
    run(*words.split(), cwd=folder)
    return folder / "tls.crt", folder / "tls.key"
