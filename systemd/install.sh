#!/bin/bash
# Installs or upgrades ringform on Raspberry Pi OS. Run it as root:
#
#   install.sh           install what `ringform card` put on the boot partition; quick if that is done
#   install.sh RING N    from a checkout: prepare this Pi's own card as robot N, then install
#   install.sh --enable  only arrange that every boot runs the first form
#
# Each version gets a folder of its own under /opt/ringform. The link `current` moves to it once it has passed
# its tests, and the link `working` once its service keeps running; if not, `current` goes back.
set -euo pipefail

ROOT=${RINGFORM_ROOT:-} # a prefix for every file, for tests
BOOT=$ROOT/boot/firmware
CARD=$BOOT/ringform
OPT=$ROOT/opt/ringform
UNITS=$ROOT/etc/systemd/system
LOG=$OPT/install.log
PYTHON=$ROOT/usr/bin/python3

PYTHON_PACKAGES=(python3-numpy python3-pip gcc g++ libc6-dev cmake ninja-build ca-certificates)
PI_PACKAGES=(python3-picamera2 avahi-daemon)

PAUSE_S=20
# With the network up, this many failures mean that the fault lies elsewhere.
TRIES_ONLINE=5
# The loop ticks before its camera has opened, so a new version must also last this long.
TRIAL_S=15
# On this status ringform-install.service tries again later. Other failures wait for the next boot.
EXIT_TRY_LATER=75

doing=starting

say() {
    doing=$1
    echo "ringform: $1" | tee -a "$LOG"
    outcome "WORKING: $1."
}

logged() { "$@" >>"$LOG" 2>&1; }

# On the boot partition, where a laptop can read it when the Pi has neither screen nor network.
outcome() {
    local file=$CARD/install-status.txt
    # This wears the card, so only news is written.
    [[ -f $file && $(head -n 1 "$file") == "$1" && $1 != FAILED* ]] && return
    {
        mkdir -p "$CARD" && printf '%s\n' "$@" >"$file.new" && mv "$file.new" "$file" && sync "$file"
    } || echo "ringform: cannot write $file" >&2
}

on_exit() {
    local status=$? kept=
    ((status)) || return 0
    [[ -e $OPT/working ]] && kept=" The version from before stays installed."
    set -- "FAILED: while $doing.$kept" "The end of $LOG:" "$(tail -n 40 "$LOG")"
    outcome "$@"
    printf '%s\n' "$@" >&2
}

apt_update() { logged apt-get update --error-on=any; }

# Runs a command that needs the network, and waits for as long as there is none. A Pi has no clock of its
# own, so this also waits out the time before NTP, in which apt and TLS reject what they are sent.
fetch() {
    local tries=0
    until "$@"; do
        if ! apt_update; then
            echo "ringform: waiting for the network"
            outcome "WAITING: for the internet, while $doing. Check the Wi-Fi, or plug in Ethernet." \
                "$(tail -n 10 "$LOG")"
            tail -n 500 "$LOG" >"$LOG.new" && mv "$LOG.new" "$LOG" # this may go on for days
        elif ((++tries == TRIES_ONLINE)); then
            exit "$EXIT_TRY_LATER"
        fi
        sleep "$PAUSE_S"
    done
}

apt_install() {
    # A power cut during an earlier try leaves packages half configured.
    apt_update && logged dpkg --configure -a &&
        logged apt-get -o DPkg::Lock::Timeout=600 install -y --no-install-recommends "$@"
}

install_packages() {
    local package missing=()
    for package in "${PYTHON_PACKAGES[@]}" "${PI_PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>&1) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "installing ${missing[*]}"
    fetch apt_install "${missing[@]}"
}

# Names a release by all that goes into it, so that a new Python after a system upgrade gets a new one.
release_of() {
    echo "$OPT/releases/$({ cat "$1/SHA256SUMS" && realpath -m "$PYTHON"; } | sha256sum | cut -c 1-12)"
}

# The system's packages stay visible: picamera2, the numpy that it was built for, and pip.
make_venv() {
    rm -rf "$1"
    logged "$PYTHON" -m venv --system-site-packages --without-pip "$1"
}

pip_in() { logged "$1/bin/python" -m pip --disable-pip-version-check --no-cache-dir "${@:2}"; }

build_apriltags() {
    local software=$1 wheels=$2 tools=$OPT/build pin
    pin=$(grep '^pupil-apriltags==' "$software/requirements.txt")
    compgen -G "$wheels/pupil_apriltags-${pin#*==}-*.whl" >/dev/null && return
    say "compiling pupil-apriltags"
    make_venv "$tools"
    fetch pip_in "$tools" install --ignore-installed --no-deps -r "$software/build-requirements.txt"
    fetch pip_in "$tools" wheel --no-deps --no-build-isolation --wheel-dir "$tools/wheels" "$pin"
    sync -f "$tools"
    mv "$tools"/wheels/*.whl "$wheels"
    rm -rf "$tools"
}

# Wheels are kept, so an upgrade that changes no pin needs no network.
download_wheels() {
    local software=$1 wheels=$2 release=$3 new=$OPT/download
    local download=(download --no-deps --only-binary :all: --find-links "$wheels" --dest "$new")
    rm -rf "$new"
    if ! pip_in "$release" "${download[@]}" --no-index -r "$software/requirements.txt"; then
        say "downloading Python packages"
        fetch pip_in "$release" "${download[@]}" -r "$software/requirements.txt"
        sync -f "$new" # so that a power cut cannot leave half a wheel among those that are kept
        mv "$new"/*.whl "$wheels"
    fi
    rm -rf "$new"
}

build_release() {
    local software=$1 release=$2 wheels
    wheels=$OPT/wheels/$(basename "$(realpath "$PYTHON")")
    [[ -e $release/built ]] && return
    mkdir -p "$wheels"
    make_venv "$release"
    say "checking the files on the card"
    cp -r "$software" "$release/software"
    software=$release/software
    (cd "$software" && logged sha256sum --check --quiet SHA256SUMS)
    build_apriltags "$software" "$wheels"
    download_wheels "$software" "$wheels" "$release"
    say "installing Python packages"
    pip_in "$release" install --ignore-installed --no-deps --no-index --find-links "$wheels" \
        -r "$software/requirements.txt" "$software"/ringform-*.whl
    say "testing the new version"
    logged "$release/bin/python" -I -m ringform.card.selftest
    sync -f "$release"
    touch "$release/built"
}

put() {
    cmp -s "$1" "$2" && return
    install -D -m 644 "$1" "$2.new"
    sync "$2.new"
    mv "$2.new" "$2"
}

enable_installer() {
    local unit=ringform-install.service
    # A reload holds systemd up for a moment, which an ordinary boot is spared.
    cmp -s "$CARD/software/$unit" "$UNITS/$unit" && systemctl --quiet is-enabled "$unit" && return
    put "$CARD/software/$unit" "$UNITS/$unit"
    systemctl daemon-reload
    systemctl --quiet enable "$unit"
}

set_hostname() {
    local name
    name=$(sed -n 's/^NAME=\([A-Za-z0-9-]*\).*/\1/p' "$CARD/robot.env")
    [[ -n $name ]] || return 0
    # Checked apart, since cloud-init may write this file again at each boot, with the first name it knew.
    grep -qE "^127\.0\.1\.1\s(.*\s)?$name(\s|$)" "$ROOT/etc/hosts" ||
        sed -i -e "\$a 127.0.1.1\t$name" -e '/^127\.0\.1\.1\s/d' "$ROOT/etc/hosts"
    [[ $name != "$(cat "$ROOT/etc/hostname")" ]] || return 0
    echo "$name" >"$ROOT/etc/hostname"
    hostname "$name"
    logged systemctl --no-block try-restart avahi-daemon.service || logged echo "There is no avahi yet."
}

prepare_system() {
    getent passwd ringform >/dev/null ||
        logged useradd --system --user-group --no-create-home --home-dir /var/lib/ringform \
            --shell /usr/sbin/nologin ringform
    # With Bluetooth off the header has its UART, which this service would otherwise try to use.
    if grep -q '^dtoverlay=disable-bt' "$BOOT/config.txt" && systemctl -q is-enabled hciuart 2>/dev/null; then
        logged systemctl disable hciuart
    fi
    mkdir -p "$ROOT/usr/local/bin"
    ln -sfn "$OPT/current/bin/ringform" "$ROOT/usr/local/bin/ringform"
}

# Succeeds once the control loop of this release has ticked. Callers test it, so `set -e` does not reach in.
switch_to() {
    put "$1/software/ringform.service" "$UNITS/ringform.service" &&
        put "$1/software/99-ringform.rules" "$ROOT/etc/udev/rules.d/99-ringform.rules" &&
        ln -sfn "$1" "$OPT/next" && mv -T "$OPT/next" "$OPT/current" &&
        logged udevadm control --reload && logged udevadm trigger --subsystem-match=tty &&
        logged systemctl daemon-reload && logged systemctl enable ringform.service &&
        logged systemctl restart ringform.service
}

# The same process, since systemd starts one that has crashed again.
keeps_running() {
    local first
    first=$(systemctl show --value --property MainPID ringform.service)
    sleep "$TRIAL_S"
    [[ $first != 0 && $first == "$(systemctl show --value --property MainPID ringform.service)" ]]
}

activate() {
    local release=$1 old=
    [[ -e $OPT/working ]] && old=$(realpath "$OPT/working")
    say "loading picamera2"
    logged "$release/bin/python" -I -c 'import picamera2'
    say "starting the service"
    prepare_system
    if ! { switch_to "$release" && keeps_running; }; then
        logged journalctl --unit ringform.service --lines 15 --no-pager --output cat || true
        if [[ -n $old ]] && ! switch_to "$old"; then
            logged echo "The version from before does not start either, so suspect the ring file."
        fi
        exit 1
    fi
    ln -sfn "$release" "$OPT/working"
    find "$OPT/releases" -mindepth 1 -maxdepth 1 ! -samefile "$release" -exec rm -rf {} +
    sync -f "$OPT"
}

write_own_card() {
    local checkout software=$OPT/checkout release
    checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
    say "packing $checkout"
    rm -rf "$software"
    (cd "$checkout" && logged "$PYTHON" -B -m ringform.card.software "$software")
    release=$(release_of "$software")
    install_packages
    build_release "$software" "$release"
    say "writing the card"
    "$release/bin/ringform" card "$1" --robot "$2" "$BOOT" 2>&1 | tee -a "$LOG"
}

main() {
    local release
    if ! [[ $# == 0 || $# == 2 && $1 != -* || $* == --enable ]]; then
        sed -n '2,6s/^# \?//p' "${BASH_SOURCE[0]}" >&2
        exit 2
    elif [[ -z $ROOT && $EUID != 0 ]]; then
        echo "Run this as root, with sudo." >&2
        exit 2
    elif ! [[ -f $BOOT/cmdline.txt && ($# == 2 || -f $CARD/software/SHA256SUMS) ]]; then
        echo "$CARD/software is missing. On a Pi, run \`ringform card\` first, or give RING and N." >&2
        exit 2
    fi
    umask 022
    export DEBIAN_FRONTEND=noninteractive PYTHONNOUSERSITE=1
    if [[ $* == --enable ]]; then
        enable_installer
        # The boot that runs firstrun.sh has no network, and ends in a reboot.
        grep -q kernel-command-line.target "$ROOT/proc/cmdline" ||
            systemctl --no-block start ringform-install.service
        return
    fi

    mkdir -p "$OPT"
    exec 9>"$OPT/lock"
    flock --nonblock 9 || { echo "ringform: waiting for another installer; see $LOG" && flock 9; }
    : >"$LOG"
    trap on_exit EXIT
    trap 'exit 1' INT TERM HUP
    (($# == 0)) || write_own_card "$@"
    enable_installer
    set_hostname
    release=$(release_of "$CARD/software")
    if ! [[ $OPT/working -ef $release && $OPT/current -ef $release ]]; then
        install_packages
        build_release "$CARD/software" "$release"
        activate "$release"
    fi
    set -- "OK: $(basename "$release"/software/ringform-*.whl .whl), release ${release##*/}, is installed."
    outcome "$1"
    echo "$1"
}

# `make test-arm64` sources this file, to run the Python steps alone.
if [[ ${BASH_SOURCE[0]} == "$0" ]]; then
    main "$@"
    exit
fi
