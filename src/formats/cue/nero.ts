// Nero's images: the tracks' sectors, and then an index of chunks, which a footer points to. Version 1 has
// offsets of 32 bits, and version 2 of 64. Each session is one chunk, of a kind that says how it was written.
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { formatSize } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic, sampleOf } from '../../disk/sample.js';
import type { Image, Opener } from '../format.js';
import { openDisc } from './disc.js';
import {
  HEADERLESS_SECTOR,
  MAX_NERO_INDEX,
  MAX_TRACKS,
  PREGAP,
  RAW_SECTOR,
  RAW_WITH_SUBCHANNELS,
  USER_DATA,
} from './layout.js';
import { AUDIO_CD, objectionToStride, type AbsentTrack, type ListedTrack } from './listing.js';
import { NERO_FOOTERS } from './probe.js';

const FOOTERS: Record<string, { read(bytes: Buffer): { index: number } }> = {
  NER5: struct('BE', { index: [4, 'u64'] }),
  NERO: struct('BE', { index: [4, 'u32'] }),
};
const CHUNK = struct('BE', { name: [0, 4], length: [4, 'u32'] });
const DISC_AT_ONCE_HEADER = 22;
const DISC_AT_ONCE = {
  DAOI: struct('BE', {
    stride: [12, 'u16'],
    code: [14, 'u8'],
    pregap: [18, 'u32'],
    start: [22, 'u32'],
    end: [26, 'u32'],
  }),
  DAOX: struct('BE', {
    stride: [12, 'u16'],
    code: [14, 'u8'],
    pregap: [18, 'u64'],
    start: [26, 'u64'],
    end: [34, 'u64'],
  }),
};
const TRACK_AT_ONCE = {
  ETNF: struct('BE', { start: [0, 'u32'], length: [4, 'u32'], code: [11, 'u8'], rest: [12, 8] }),
  ETN2: struct('BE', { start: [0, 'u64'], length: [8, 'u64'], code: [19, 'u8'], rest: [20, 12] }),
};

/** By Nero's code. */
const MODES = new Map<number, [kind: string, stride: number]>([
  [0x00, ['MODE1', USER_DATA]],
  [0x02, ['MODE2', USER_DATA]],
  [0x03, ['MODE2', HEADERLESS_SECTOR]],
  [0x05, ['MODE1', RAW_SECTOR]],
  [0x06, ['MODE2', RAW_SECTOR]],
  [0x07, ['AUDIO', RAW_SECTOR]],
  [0x0f, ['MODE1', RAW_WITH_SUBCHANNELS]],
  [0x10, ['AUDIO', RAW_WITH_SUBCHANNELS]],
  [0x11, ['MODE2', RAW_WITH_SUBCHANNELS]],
]);
const STRIDES = new Set([...MODES.values()].map(([, stride]) => stride));

/** A track in the index. Places are bytes of the file. */
interface NeroTrack {
  code: number;
  stride?: number;
  /** Where its pregap starts, if that is stored. */
  pregap?: number;
  start: number;
  end: number;
}

function recordsIn<T>(bytes: Buffer, record: { size: number; read(bytes: Buffer, at: number): T }): T[] {
  if (bytes.length % record.size !== 0) throw damaged("the list of tracks in Nero's index is cut short");
  return Array.from({ length: bytes.length / record.size }, (_, index) =>
    record.read(bytes, index * record.size),
  );
}

function tracksInChunk(name: string, body: Buffer): NeroTrack[] {
  if (name === 'DAOI' || name === 'DAOX')
    return recordsIn(body.subarray(DISC_AT_ONCE_HEADER), DISC_AT_ONCE[name]);
  if (name !== 'ETNF' && name !== 'ETN2') return [];
  return recordsIn(body, TRACK_AT_ONCE[name]).map(({ code, start, length }) => ({
    code,
    start,
    end: start + length,
  }));
}

/** The tracks of each session, and where their sectors must have ended. */
async function readIndex(file: Disk): Promise<{ sessions: NeroTrack[][]; indexAt: number }> {
  const { tail } = await sampleOf(file, '');
  const footer = NERO_FOOTERS.find(({ signature, size }) => hasMagic(tail, signature, tail.length - size));
  if (!footer) throw damaged("it does not end with Nero's footer, and may be truncated");
  const indexAt = FOOTERS[footer.signature]!.read(tail.subarray(-footer.size)).index;
  const length = file.size - footer.size - indexAt;
  if (length < CHUNK.size)
    throw damaged("Nero's footer points past the end of the file, which has lost a part");
  if (length > MAX_NERO_INDEX) throw unsupported(`Nero's index is larger than ${formatSize(MAX_NERO_INDEX)}`);
  const index = await readBytes(file, indexAt, length, "Nero's index");
  const sessions = [];
  for (let at = 0; !hasMagic(index, 'END!', at);) {
    const chunk = at + CHUNK.size <= length ? CHUNK.read(index, at) : undefined;
    const end = at + CHUNK.size + (chunk?.length ?? 0);
    if (!chunk || end > length) throw damaged("Nero's index is damaged: it has no end");
    sessions.push(tracksInChunk(chunk.name.toString('latin1'), index.subarray(at + CHUNK.size, end)));
    at = end;
  }
  return { sessions, indexAt };
}

export async function open(opener: Opener): Promise<Image> {
  const { file } = opener;
  const { sessions, indexAt } = await readIndex(file);
  const all = sessions.flat();
  if (all.length === 0) throw damaged("Nero's index lists no track");
  if (all.length > MAX_TRACKS) throw damaged(`a CD has at most ${MAX_TRACKS} tracks`);
  const isAudio = (track?: NeroTrack): boolean => MODES.get(track?.code ?? -1)?.[0] === 'AUDIO';

  const tracks: (ListedTrack | AbsentTrack)[] = [];
  let distance: number | undefined;
  for (const [index, track] of all.entries()) {
    const number = index + 1;
    const [kind, usualStride] = MODES.get(track.code) ?? [];
    const { start, end, stride = usualStride! } = track;
    if (!kind || !STRIDES.has(stride))
      throw unsupported(`track ${number} is in an unknown mode of Nero's, ${track.code}`);
    if ((track.pregap ?? 0) > start || start + stride > end || end > indexAt)
      throw damaged(`Nero's index gives track ${number} an impossible place`);
    const stored = { number, file, start, stride, sectors: Math.floor((end - start) / stride) };
    const pregap = Math.floor((start - (track.pregap ?? start)) / stride);
    // A track that was written on its own has a pregap all the same.
    const pause = track.pregap === undefined ? PREGAP : pregap;
    const startsSession = sessions.some(([first]) => first === track);
    distance = startsSession || distance === undefined ? undefined : distance + pause;
    if (isAudio(track)) {
      if (distance !== undefined) distance += stored.sectors;
      continue;
    }
    const mode = `${kind}/${stride}`;
    const objection = await objectionToStride(stored);
    const [followsAudio, precedesAudio] = [isAudio(all[index - 1]), isAudio(all[index + 1])];
    tracks.push(
      objection
        ? {
            number,
            error: damaged(`Nero's index gives track ${number} as ${mode}, but the file ${objection}`),
          }
        : { stored, mode, pregap, distance, followsAudio, precedesAudio },
    );
    distance = 0;
  }
  if (tracks.length === 0) throw unsupported(AUDIO_CD);
  return openDisc(opener, { tracks, audioTracks: all.length - tracks.length });
}
