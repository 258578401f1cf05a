"""The card's software folder: our wheel, the installer and its files, and their checksums.

`python3 -m ringform.card.software FOLDER` writes it, which is how the installer starts from a checkout.
"""

import hashlib
import sys
from pathlib import Path

from onboard.files import write_atomically
from ringform.card.wheel import SYSTEMD, own_files, pack

CHECKSUMS = "SHA256SUMS"


def software_files() -> dict[str, bytes]:
    """The checksums come last, so that a card pulled out early is not taken for a whole one."""
    package, described = own_files()
    files = {name.removeprefix(SYSTEMD): data for name, data in package.items() if name.startswith(SYSTEMD)}
    files = dict(sorted([*files.items(), pack(package, described)]))
    sums = "".join(f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in files.items())
    return files | {CHECKSUMS: sums.encode()}


if __name__ == "__main__":
    for file_name, content in software_files().items():
        write_atomically(Path(sys.argv[1], file_name), content)
