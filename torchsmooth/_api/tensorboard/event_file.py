"""An event file that is written by the calling thread."""

import os
import socket
import time
import uuid
from typing import Any


class EventFile:
    """A new file in `directory`, with the methods of `SummaryWriter` that are needed here.

    A `SummaryWriter` hands its events to a thread of its own, and waits for ever where that thread
    is gone: in a forked worker, or while the interpreter shuts down. The caller serialises calls.
    """

    def __init__(self, directory: str) -> None:
        from tensorboard.compat import tf
        from tensorboard.summary.writer.record_writer import RecordWriter
        from torch.utils.tensorboard import summary

        self.process = os.getpid()
        self._summary = summary
        # TensorBoard reads files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        origin = f"{socket.gethostname()}.{self.process}.{nanoseconds:09d}.{uuid.uuid4().hex[:8]}"
        tf.io.gfile.makedirs(directory)
        path = os.path.join(directory, f"events.out.tfevents.{seconds:010d}.{origin}")
        self._records = RecordWriter(tf.io.gfile.GFile(path, "wb"))
        self._write(file_version="brain.Event:2")
        self.flush()

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._write(summary=self._summary.scalar(tag, value), step=step)

    def add_histogram_raw(self, tag: str, *statistics: Any, global_step: int) -> None:
        self._write(summary=self._summary.histogram_raw(tag, *statistics), step=global_step)

    def add_image(self, tag: str, pixels: Any, step: int, dataformats: str) -> None:
        self._write(summary=self._summary.image(tag, pixels, dataformats=dataformats), step=step)

    def add_text(self, tag: str, text: str, step: int) -> None:
        self._write(summary=self._summary.text(tag, text), step=step)

    def flush(self) -> None:
        self._records.flush()

    def close(self) -> None:
        self._records.close()

    def _write(self, **fields: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
