#!/bin/bash
# Prints where the schema of Trixie's cloud-init is. The package is unpacked, and never run.
set -euo pipefail
# shellcheck source=tests/pi/roots.sh
source "$(dirname "$0")/roots.sh"
unpack_root "$CACHE/cloud-init" "$(dpkg --print-architecture)" cloud-init trixie >&2
echo "$CACHE/cloud-init/usr/lib/python3/dist-packages/cloudinit/config/schemas/schema-cloud-config-v1.json"
