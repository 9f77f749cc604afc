"""Keep a container's audio at the times where a player puts it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from av import AudioFrame, AudioStream, Packet

_JITTER_S = 0.1
_CODEC_DELAY_S = 0.15
_RESET_S = 1.0
_LONGEST_DAMAGE_S = 60.0


@dataclass
class Timeline:
    """Decodes an audio stream, and finds the stretches for which it has no sound.

    Attributes:
        origin: The timestamp, in seconds, at which playing begins.
        seconds: How far the audio has come, with its gaps.
        late: The seconds before the audio's first sample.
        gaps: The start and length of each later gap in the timestamps.
        damaged: How many packets could not be decoded.
    """

    origin: float | None
    seconds: float = 0.0
    late: float = 0.0
    gaps: list[tuple[float, float]] = field(default_factory=list)
    damaged: int = 0

    def frames(self, packets: Iterable["Packet[AudioStream]"]) -> Iterator["AudioFrame | float"]:
        """Each frame, and before it the seconds of silence that keep it at its time."""
        for this, following in pairwise(chain(self._decoded(packets), [None])):
            assert this is not None
            lost, time, frame = this
            if lost:
                self.seconds += lost
                yield lost
            if time is not None and (gap := self._gap(time, following[1] if following else None)):
                yield gap
            self.seconds += frame.samples / frame.sample_rate
            yield frame

    def _decoded(
        self, packets: Iterable["Packet[AudioStream]"]
    ) -> Iterator[tuple[float, float | None, "AudioFrame"]]:
        """Each frame, after the seconds of damaged packets before it and its timestamp."""
        from av import FFmpegError

        lost = 0.0
        for packet in packets:
            try:
                decoded = packet.decode()
            except FFmpegError:
                self.damaged += 1
                lost += float((packet.duration or 0) * (packet.time_base or 0))
                continue
            for frame in decoded:
                yield min(lost, _LONGEST_DAMAGE_S), frame.time, frame
                lost = 0.0

    def _gap(self, time: float, next_time: float | None) -> float:
        if self.origin is None:
            self.origin = time - self.seconds
        ahead = time - self.origin - self.seconds
        if -_RESET_S <= ahead <= _JITTER_S:
            return 0.0
        if not self.seconds and 0 < ahead <= _CODEC_DELAY_S:
            self.origin += ahead
            return 0.0
        # A jump that the next frame does not follow is one wrong timestamp.
        if next_time is None or abs(next_time - self.origin - self.seconds) < abs(ahead) / 2:
            return 0.0
        if ahead < 0:  # The clock began again, as it does where files were joined.
            self.origin += ahead
            return 0.0
        if self.seconds:
            self.gaps.append((self.seconds, ahead))
        else:
            self.late = ahead
        self.seconds += ahead
        return ahead

    def notes(self) -> list[str]:
        """What a user should know about the stream, once it has been decoded."""
        notes = []
        if self.late:
            notes.append(f"has audio that starts {self.late:.1f} s late; silence fills that time")
        if self.gaps:
            notes.append(
                f"has {len(self.gaps)} gap(s) in its audio, {sum(n for _, n in self.gaps):.1f} s "
                f"in all, the first at {self.gaps[0][0]:.1f} s; filled them with silence"
            )
        if self.damaged:
            notes.append(f"has {self.damaged} damaged packet(s); read the rest")
        return notes
