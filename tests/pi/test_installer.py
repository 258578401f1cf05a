"""The installer's decisions, under a root prefix, with every system command faked.

`make test-arm64` runs its Python steps for real.
"""

import hashlib
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.helpers import ROOT, cli, need, write_ring
from tests.pi.cards import trixie

COMMANDS = "apt-get dpkg dpkg-query systemctl journalctl udevadm useradd getent hostname sleep sync"
TOOLS = "bash basename cat cmp cp cut dirname find flock grep head install ln mkdir mv realpath rm sed"
TOOLS += " sha256sum tail tee touch"

# One script plays them all. Files in $RINGFORM_ROOT set the scene.
FAKE = r"""#!/bin/bash
cd "$RINGFORM_ROOT"
call="${0##*/} $*"
echo "$call" >>calls
if [[ -e fails && $call =~ $(<fails) ]]; then echo "it broke"; exit 1; fi
case $call in
"sleep 15") [[ -e opt/ringform/current/software/relapses ]] && echo 8 >pid ;;
"systemctl show"*) cat pid ;;
sleep*) head -n 1 boot/firmware/ringform/install-status.txt >>seen
    [[ $(grep -c . seen) == 7 ]] && rm -f offline ;;
apt-get*) [[ -e offline ]] && exit 100; [[ $call == *install* ]] && touch debs ;;
dpkg-query*) [[ -e debs ]] && echo -n installed ;;
getent*) grep -q ^useradd calls; exit ;;
"systemctl restart"*) echo 7 >pid; [[ ! -e opt/ringform/current/software/crashes ]]; exit ;;
*"-m venv"*) mkdir -p "${*: -1}/bin"; cp "$0" "${*: -1}/bin/python"; cp "$0" "${*: -1}/bin/ringform" ;;
*"-m pip"*" wheel "*) mkdir opt/ringform/build/wheels
    touch opt/ringform/build/wheels/pupil_apriltags-"${call##*==}"-x.whl ;;
*"download "*--no-index*) [[ -e opt/ringform/wheels/python3/others.whl ]]; exit ;;
*"-m pip"*"download "*) [[ -e offline ]] && exit 1; mkdir opt/ringform/download
    touch opt/ringform/download/others.whl ;;
esac
exit 0
"""


class Pi:
    def __init__(self, root):
        self.root = root
        self.software = root / "boot/firmware/ringform/software"
        assert cli("card", write_ring(root), "--robot", 3, trixie(root / "boot/firmware")).exit_code == 0
        for folder in ("bin", "usr/bin", "etc", "proc"):
            (root / folder).mkdir(parents=True)
        for path in [*(root / "bin" / name for name in COMMANDS.split()), root / "usr/bin/python3"]:
            path.write_text(FAKE)
            path.chmod(0o755)
        for name in TOOLS.split():  # the only real programs within reach
            (root / "bin" / name).symlink_to(shutil.which(name))
        (root / "etc/hostname").write_text("raspberrypi\n")
        (root / "etc/hosts").write_text("127.0.0.1\tlocalhost\n127.0.1.1\traspberrypi\n")
        (root / "proc/cmdline").write_text("rootwait\n")

    def install(self, *arguments, script=None):
        (self.root / "calls").touch()
        before = len(self.read("calls"))
        environment = {"PATH": str(self.root / "bin"), "RINGFORM_ROOT": str(self.root)}
        command = [shutil.which("bash"), script or self.software / "install.sh", *arguments]
        status = subprocess.run(command, env=environment, timeout=120).returncode
        self.calls = self.read("calls")[before:]
        return status

    def upgrade(self, name="news"):
        unit = self.software / "ringform.service"
        unit.write_text(f"{unit.read_text()}# {name}\n")
        (self.software / name).touch()
        files = sorted(file for file in self.software.iterdir() if file.name != "SHA256SUMS")
        sums = "".join(f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n" for file in files)
        (self.software / "SHA256SUMS").write_text(sums)

    def read(self, name):
        return (self.root / name).read_text()

    @property
    def outcome(self):
        return self.read("boot/firmware/ringform/install-status.txt")

    @property
    def running(self):
        return (self.root / "usr/local/bin/ringform").resolve(), self.read(
            "etc/systemd/system/ringform.service"
        )


@pytest.fixture
def pi(tmp_path):
    need(shutil.which("flock"), "Linux")
    return Pi(tmp_path)


def test_first_boot_waits_for_the_network_and_later_boots_do_without(pi):
    (pi.root / "offline").touch()
    assert pi.install() == 0
    assert [line.split(":")[0] for line in pi.read("seen").splitlines()] == ["WAITING"] * 7
    assert pi.outcome.startswith("OK: ringform-")
    assert "python3-picamera2" in next(call for call in pi.calls.splitlines() if " install -y" in call)
    assert "--system-site-packages" in pi.calls
    assert pi.calls.count("useradd --system") == 1
    assert "systemctl enable ringform.service\nsystemctl restart ringform.service\n" in pi.calls
    assert pi.running[0].is_file()
    assert pi.read("etc/udev/rules.d/99-ringform.rules") == (ROOT / "systemd/99-ringform.rules").read_text()
    assert pi.read("etc/hostname") == "ringform-3\n"
    assert pi.read("etc/hosts") == "127.0.0.1\tlocalhost\n127.0.1.1\tringform-3\n"

    (pi.root / "offline").touch()
    assert pi.install() == 0
    assert pi.calls == "systemctl --quiet is-enabled ringform-install.service\n"


def test_an_upgrade_with_the_same_pins_needs_no_network_and_replaces_the_old_version(pi):
    pi.install()
    old = pi.running
    pi.upgrade()
    (pi.root / "offline").touch()
    assert pi.install() == 0
    assert not (pi.root / "seen").exists()
    assert (pi.running[0].exists(), old[0].exists()) == (True, False)
    assert pi.running[1].endswith("# news\n")


@pytest.mark.parametrize(
    ("fails", "step"),
    [
        ("selftest", "testing the new version"),
        ("import picamera2", "loading picamera2"),
        ("install .*whl", "installing Python packages"),
        ("a torn wheel", "checking the files on the card"),
        ("crashes", "starting the service"),
        ("relapses", "starting the service"),
    ],
)
def test_a_failed_upgrade_says_why_and_leaves_the_old_version_working(pi, fails, step):
    pi.install()
    old = pi.running
    switches = step == "starting the service"
    pi.upgrade(fails if switches else "news")
    if fails == "a torn wheel":
        next(pi.software.glob("*.whl")).write_bytes(b"PK")
    (pi.root / "fails").write_text(fails)
    assert pi.install() == 1
    assert pi.outcome.startswith(f"FAILED: while {step}. The version from before stays installed.\n")
    assert (pi.running, old[0].exists()) == (old, True)
    assert pi.calls.count("systemctl restart") == (2 if switches else 0)


def test_a_download_that_fails_online_is_reported_and_tried_again_later(pi):
    (pi.root / "fails").write_text("pip.* wheel ")
    assert pi.install() == 75
    assert pi.outcome.startswith("FAILED: while compiling pupil-apriltags.\n")
    assert "it broke" in pi.outcome
    assert "RestartForceExitStatus=75" in pi.read("etc/systemd/system/ringform-install.service")
    (pi.root / "fails").unlink()
    assert pi.install() == 0


@pytest.mark.parametrize(
    ("cmdline", "starts"), [("rootwait", True), ("systemd.unit=kernel-command-line.target", False)]
)
def test_the_first_boot_hook_only_enables_the_installer(pi, cmdline, starts):
    (pi.root / "proc/cmdline").write_text(cmdline)
    assert pi.install("--enable") == 0
    assert "enable ringform-install.service" in pi.calls
    assert ("--no-block start ringform-install.service" in pi.calls) == starts
    assert not (pi.root / "opt").exists()


def test_by_hand_from_a_checkout_it_writes_its_own_card_first(pi):
    python = pi.root / "usr/bin/python3"
    packing = f'*card.software*) cp -r {pi.software} "${{*: -1}}" ;;\nesac'
    python.write_text(FAKE.replace("esac", packing))
    assert pi.install("my ring.toml", "3", script=ROOT / "systemd/install.sh") == 0
    assert f"ringform card my ring.toml --robot 3 {pi.root}/boot/firmware\n" in pi.calls
    assert pi.calls.count("selftest") == 1


def test_wrong_use_changes_nothing(pi):
    assert pi.install("--force") == 2
    (pi.software / "SHA256SUMS").unlink()
    assert pi.install() == 2
    assert (pi.read("calls"), (pi.root / "opt").exists()) == ("", False)


def test_the_scripts_pass_shellcheck():
    need(shutil.which("shellcheck"), "shellcheck")
    scripts = [ROOT / "systemd/install.sh", *Path(__file__).parent.glob("*.sh")]
    subprocess.run(["shellcheck", "--external-sources", *scripts], cwd=ROOT, check=True)
