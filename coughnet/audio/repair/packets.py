"""Decode a container's packets, and find the gaps that silence must fill to keep times true."""

import re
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
_LARGEST_FRAME_BYTES = 2048
_TAG = re.compile(rb"ID3[\x02-\x04]|APETAGEX")


@dataclass
class PacketClock:
    """Decodes an audio stream, and finds the stretches for which it has no sound.

    Attributes:
        origin: The timestamp, in seconds, at which playing begins.
        seconds: How far the audio has come, with its gaps.
        late: The seconds before the audio's first sample.
        gaps: The start and length of each later gap in the timestamps.
        damaged: How many packets could not be decoded.
        no_timestamps: True for MP3 and its like, in which only the bytes show a gap.
        estimated_s: The seconds of damage that were worked out from the bytes, in such a file.
        end: Where the last packet of such a file ends, by the demuxer's count of bytes.
    """

    origin: float | None
    seconds: float = 0.0
    late: float = 0.0
    gaps: list[tuple[float, float]] = field(default_factory=list)
    damaged: int = 0
    no_timestamps: bool = False
    estimated_s: float = 0.0
    end: int = 0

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

        lost, stray, good_bytes, good_s = 0.0, 0.0, 0, 0.0
        for packet in packets:
            length_s = float((packet.duration or 0) * (packet.time_base or 0))
            try:
                decoded = packet.decode()
            except FFmpegError:
                self.damaged += 1
                decoded, lost = [], lost + length_s
            if self.no_timestamps and packet.pos is not None:
                # A demuxer skips bytes that are not audio, or puts them before the next frame.
                size = packet.pos + packet.size - (self.end or packet.pos)
                self.end = packet.pos + packet.size
                if size <= max(_LARGEST_FRAME_BYTES, 8 * good_bytes * length_s / (good_s or 1)):
                    good_bytes, good_s = good_bytes + size, good_s + length_s
                elif good_s and not _TAG.search(bytes(packet)[:256]):
                    stray += max(size * good_s / good_bytes - length_s, 0)
            for frame in decoded:
                self.estimated_s += stray
                yield min(lost, _LONGEST_DAMAGE_S) + stray, frame.time, frame
                lost = stray = 0.0

    def _gap(self, time: float, next_time: float | None) -> float:
        """The seconds of silence that must go before a frame with this timestamp."""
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
        if self.estimated_s:
            notes.append(
                f"has bytes that are not audio, about {self.estimated_s:.1f} s' worth; silence "
                "fills that time, and later times may be a little off"
            )
        if self.damaged:
            notes.append(f"has {self.damaged} damaged packet(s); read the rest")
        return notes
