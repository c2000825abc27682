// A cue sheet's text, turned into tracks and their places in files.
import { damaged, explain, unsupported, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { recordedText, type RecordedName, type RecordedText } from '../../base/encodings.js';
import { MAX_TRACKS, SECTORS_A_SECOND, sectorsIn } from './layout.js';

export interface SheetFile {
  name: RecordedName;
  /** `BINARY`, `WAVE` and so on. */
  type: string;
}

export interface SheetTrack {
  number: number;
  /** As the sheet has it: `AUDIO`, `MODE1/2352`. */
  mode: string;
  audio: boolean;
  /** How many bytes of the file each sector takes. */
  stride: number;
  file: SheetFile;
  /** Where INDEX 01 lies in the file, in bytes. */
  start: number;
  /** Where the next track or its pregap does, unless that is in another file. */
  end?: number;
  /** How many sectors of its pregap lie before `start` in the file. */
  pregap: number;
  /** How many sectors lie between the end of the track before and `start`, unless a file of their own hides that. */
  pause?: number;
}

export interface Sheet {
  tracks: SheetTrack[];
  facts: [name: string, value: string][];
}

const MODES = /^(AUDIO|CDG|MODE1\/(2048|2352|2448)|(MODE2|CDI)\/(2048|2336|2352|2448))$/;
const AUDIO_STRIDES: Record<string, number> = { AUDIO: 2352, CDG: 2448 };
const FACTS = new Map([
  ['TITLE', 'Title'],
  ['PERFORMER', 'Performer'],
  ['CATALOG', 'Catalog number'],
]);
const LONGEST_LINE = 4096;

const unquoted = (text: string): string => /^(["'“])(.*)(\1|”)$/s.exec(text)?.[2] ?? text;

const TIME = /^(\d{1,4}):(\d\d?):(\d\d?)(?:\s|$)/;

function sectorsOfTime(text: string): number | undefined {
  const [minutes, seconds, frames] = TIME.exec(text)?.slice(1).map(Number) ?? [];
  return seconds! < 60 && frames! < SECTORS_A_SECOND ? sectorsIn(minutes!, seconds!, frames!) : undefined;
}

/** An INDEX, and the track that the sectors from there on belong to. */
interface Mark {
  track: SheetTrack;
  sector: number;
  at: number;
}

class SheetParser {
  readonly sheet: Sheet = { tracks: [], facts: [] };
  #file?: SheetFile;
  /** The last one in the current file. */
  #mark?: Mark;
  #lastIndex = -1;
  /** Sectors that are in no file, and come before the next INDEX 01. */
  #unstored = 0;

  constructor(private readonly nameOf: RecordedText['nameOf']) {}

  /** Commands that do not bear on where the data lies are skipped. */
  take(command: string, rest: string): void {
    if (command === 'FILE') this.#takeFile(rest);
    else if (command === 'TRACK') this.#takeTrack(rest.toUpperCase());
    else if (command === 'INDEX') this.#takeIndex(rest);
    else if (command === 'PREGAP' || command === 'POSTGAP') this.#unstored += sectorsOfTime(rest) ?? 0;
    else if (FACTS.has(command) && this.sheet.tracks.length === 0) {
      const label = FACTS.get(command)!;
      if (!this.sheet.facts.some(([name]) => name === label)) this.sheet.facts.push([label, unquoted(rest)]);
    }
  }

  endTrack(): void {
    const track = this.sheet.tracks.at(-1);
    if (track && track.start < 0) throw damaged(`track ${track.number} has no INDEX 01`);
  }

  #takeFile(rest: string): void {
    const [, name = rest, type = 'BINARY'] =
      /^(".*")\s*(\w+)/s.exec(rest) ?? /^(.*[^ \t])[ \t]+([a-z][a-z\d]+)$/is.exec(rest) ?? [];
    if (!unquoted(name)) throw damaged('FILE has no name');
    this.#file = { name: this.nameOf(unquoted(name)), type: type.toUpperCase() };
    this.#mark = undefined;
  }

  #takeTrack(rest: string): void {
    this.endTrack();
    const [, digits, spaced] = /^(\d{1,3})\s+(\w+(?:\s*\/\s*\d+)?)/.exec(rest) ?? [];
    if (!spaced) throw damaged('TRACK needs a number and a mode');
    if (!this.#file) throw damaged('TRACK comes before any FILE');
    const [number, mode] = [Number(digits), spaced.replace(/\s/g, '')];
    if (!MODES.test(mode)) throw unsupported(`the mode ${printable(mode)} is not supported`);
    const { tracks } = this.sheet;
    if (tracks.length === MAX_TRACKS) throw damaged(`a CD has at most ${MAX_TRACKS} tracks`);
    const stride = AUDIO_STRIDES[mode] ?? Number(mode.split('/')[1]);
    tracks.push({
      number,
      mode,
      audio: mode in AUDIO_STRIDES,
      stride,
      file: this.#file,
      start: -1,
      pregap: 0,
    });
    this.#lastIndex = -1;
  }

  #takeIndex(rest: string): void {
    const [, digits, time = ''] = /^(\d{1,3})\s+(.*)/s.exec(rest) ?? [];
    if (!TIME.test(time)) throw damaged('INDEX needs a number and a time, as in INDEX 01 00:02:00');
    const [index, sector] = [Number(digits), sectorsOfTime(time)];
    if (sector === undefined) throw damaged('there is no such time on a CD');
    const track = this.sheet.tracks.at(-1);
    if (!track) throw damaged('INDEX comes before any TRACK');
    const last = this.#mark ?? { track, sector: 0, at: 0 };
    if (index <= this.#lastIndex || sector < last.sector) throw damaged('this INDEX is out of order');
    if (index > 1 && !track.audio && track.file !== this.#file)
      throw unsupported(`data track ${track.number} goes on in a second file`);

    const at = last.at + (sector - last.sector) * last.track.stride;
    if (last.track !== track && last.track.file === this.#file) last.track.end = at;
    if (index === 1) {
      const pregap = last.track === track ? sector - last.sector : 0;
      const beganElsewhere = this.#lastIndex === 0 && !this.#mark;
      const pause = beganElsewhere ? undefined : pregap + this.#unstored;
      Object.assign(track, { file: this.#file, start: at, pregap, pause });
      this.#unstored = 0;
    }
    this.#mark = { track, sector, at };
    this.#lastIndex = index;
  }
}

export function parseSheet(bytes: Buffer): Sheet {
  const recorded = recordedText(bytes);
  const parser = new SheetParser(recorded.nameOf);
  // DOS ends text with a mark.
  const [text = ''] = recorded.text.split('\x1a', 1);
  for (const [index, line] of text.split(/\r\n|[\r\n]/).entries()) {
    // In a code page, the byte of a no-break space may be half of a letter.
    const [, command = '', rest = ''] =
      /^\s*([a-z]+)\b\s*(.*[^ \t])?/is.exec(line.slice(0, LONGEST_LINE)) ?? [];
    try {
      parser.take(command.toUpperCase(), rest);
    } catch (error) {
      const { code, reason } = explain(error);
      throw new VdmountError(code, `line ${index + 1} of the cue sheet: ${reason}`);
    }
  }
  parser.endTrack();
  if (parser.sheet.tracks.length === 0) throw damaged('the cue sheet lists no track');
  return parser.sheet;
}
