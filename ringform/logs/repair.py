"""What is whole in a damaged log, written again as a closed and indexed MCAP file."""

import io
import os
from pathlib import Path

from mcap.records import Channel, Metadata, Schema
from mcap.writer import Writer

from onboard.errors import BadInput
from onboard.files import write_atomically
from ringform.logs.reader import FlightLog


def repair(log: FlightLog, path: Path) -> None:
    if os.path.lexists(path):
        raise BadInput(f"{path}: this exists already. Give --repair a new name.")
    output = io.BytesIO()
    writer = Writer(output)
    writer.start()
    # The file's ids to the copy's. A closed file lists its schemas and channels twice.
    schemas: dict[int, int] = {}
    channels: dict[int, int] = {}
    for record in log.records:
        if isinstance(record, Metadata):
            writer.add_metadata(record.name, record.metadata)
        elif isinstance(record, Schema):
            if record.id and record.id not in schemas:
                schemas[record.id] = writer.register_schema(record.name, record.encoding, record.data)
        elif isinstance(record, Channel):
            if record.id and record.id not in channels:
                schema = schemas.get(record.schema_id, 0)
                channels[record.id] = writer.register_channel(record.topic, record.message_encoding, schema)
        elif channel := channels.get(record.channel_id):
            writer.add_message(channel, record.log_time, record.data, record.publish_time, record.sequence)
    writer.finish()  # type: ignore[no-untyped-call]
    write_atomically(path, output.getvalue())
