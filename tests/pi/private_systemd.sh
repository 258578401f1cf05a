#!/bin/bash
# private_systemd.sh FOLDER REPOSITORY PYTHON_HOME SITE_PACKAGES
# Runs `systemd --user` as root in namespaces of its own, among mounts that look like an installed Pi's.
# FOLDER holds boot/, units/, passwd, group and the launcher `ringform`. It ends when its input closes.
set -euo pipefail
folder=$1

if [[ ${STAGE:-} == "" ]]; then
    STAGE=outside exec unshare --mount bash "$0" "$@"
elif [[ $STAGE == outside ]]; then
    # systemd takes over the control group that it starts in, so it gets an empty one.
    mkdir "$folder/cgroup"
    mount -t cgroup2 none "$folder/cgroup"
    group=$folder/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)/ringform-test-$$
    mkdir "$group"
    trap 'find "$group" -depth -type d -exec rmdir {} +' EXIT
    (
        echo "$BASHPID" >"$group/cgroup.procs"
        STAGE=inside exec unshare --cgroup --mount --pid --net --ipc --uts --fork --kill-child --mount-proc \
            bash "$0" "$@"
    )
    exit
fi

# Gathered under /run first, since the originals may lie under the folders that are about to be covered.
mount -t tmpfs -o mode=755 none /run
mkdir -p /run/{opt/ringform/{current/bin,code,python,site},boot/firmware,units,out,manager,systemd/system,none}
cp "$folder/ringform" /run/opt/ringform/current/bin
mount --bind "$2" /run/opt/ringform/code
mount --bind "$3" /run/opt/ringform/python
mount --bind "$4" /run/opt/ringform/site
mount --bind "$folder/boot" /run/boot/firmware
mount --bind "$folder/units" /run/units
mount --bind "$folder" /run/out
mount --bind "$folder/passwd" /etc/passwd
mount --bind "$folder/group" /etc/group
mount --rbind /run/opt /opt
mount --rbind /run/boot /boot
mount -t tmpfs -o mode=755 none /var/lib
mount -t cgroup2 none /sys/fs/cgroup
ln -s /run/manager/systemd/inaccessible /run/systemd # where the sandbox looks for its blanks

export XDG_RUNTIME_DIR=/run/manager
env -i XDG_RUNTIME_DIR=$XDG_RUNTIME_DIR XDG_CONFIG_HOME=/var/lib XDG_STATE_HOME=/var/lib HOME=/run/none \
    SYSTEMD_UNIT_PATH=/run/units SYSTEMD_GENERATOR_PATH=/run/none SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/run/none \
    /lib/systemd/systemd --user --log-target=null </dev/null >&2 &
until [[ -S $XDG_RUNTIME_DIR/systemd/private && -S $XDG_RUNTIME_DIR/systemd/notify ]]; do
    kill -0 $!
    sleep 0.05
done
chmod a+w $XDG_RUNTIME_DIR/systemd/notify # as the system's own manager leaves it

# Each line of input is a command. A line with a lone dot ends its output.
while read -r command; do
    eval "$command" </dev/null 2>&1 || true
    echo .
done
