// Seeded changes to bytes. An edit is `{ name, at, bytes }`, `{ name, size }` or `{ name, whole }`.
import { deflateSync } from 'node:zlib';

/** Mulberry32, since a cipher's stream would cost more than most inputs. `next(n)` is below n. */
export function generator(state) {
  const next = (below) => {
    let bits = (state = (state + 0x6d2b79f5) | 0);
    bits = Math.imul(bits ^ (bits >>> 15), bits | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return Math.floor((((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32) * below);
  };
  return Object.assign(next, { of: (list) => list[next(list.length)] });
}

const WORDS = [
  ...'0 -1 1e99 0x10 NaN 4294967296 9007199254740993 99999999999999999999999 65536 null true [] {} ""'.split(
    ' ',
  ),
  ...'.. ../ / // \\ : = " \' # ; , ? @ % %00 %2e%2e %2f [ ] { } \\u0000 \\ud800 __proto__ constructor'.split(
    ' ',
  ),
  ...'file: json: nbd: http:// s3:// C:\\ RW ZERO FLAT SPARSE NOACCESS encoding="utf-16" parentCID=0'.split(
    ' ',
  ),
  ...['\0', '\n', '\r', '\t', ' ', '\x1b[2J', '\xff\xfe', '\xc2\x85', '\xe2\x80\xa8'],
];

/** Works on one character a byte. Long repeats find patterns that backtrack. */
export function mutateText(bytes, next) {
  const text = bytes.toString('latin1');
  const parts = text.match(/\w+|\W/g) ?? [''];
  const [at, count] = [next(parts.length), 1 + next(next(3) ? 2 : 12)];
  const other = next(parts.length);
  const changes = [
    () => parts.splice(at, count),
    () => parts.splice(at, 1, next.of(WORDS)),
    () => parts.splice(at, 0, next.of(WORDS)),
    () => parts.splice(at, next(2), ...parts.slice(other, other + count)),
    () => parts.splice(at, 1, String(2 ** next(64) - next(2))),
    () => parts.splice(at, 0, String.fromCharCode(next(256))),
    () =>
      parts.splice(
        at,
        0,
        parts
          .splice(at, count)
          .join('')
          .slice(0, 8)
          .repeat(next(300) ? 3 : 30_000),
      ),
  ];
  next.of(changes)();
  return Buffer.from(parts.join('').slice(0, 2 ** 18), 'latin1');
}

function boundary(old, size, next) {
  const power = 2n ** BigInt(next(65));
  const near = BigInt(next(3) - 1);
  const step = BigInt(next.of([1, 2, 8, 512, 4096, 65_536, 2 ** 20]));
  const end = BigInt(size);
  return next.of([
    ...[0n, -1n, power + near, -power, old + step, old - step, old * 2n, old / 2n, old ^ power],
    ...[end + near, end / 512n + near, BigInt(next(size)), BigInt(next(size / 512) * 512), BigInt(next(32))],
  ]);
}

/** A number of any width and order, in place of the one at `at`. */
function mutateNumber(bytes, at, next) {
  const width = next.of([1, 1, 2, 4, 4, 4, 8, 8]);
  const start = next(4) ? at - (at % width) : at;
  const flip = next(2) ? (field) => field.reverse() : (field) => field;
  const old = BigInt(`0x${flip(Buffer.from(bytes.subarray(start, start + width))).toString('hex')}`);
  const value = BigInt.asUintN(width * 8, boundary(old, bytes.length, next));
  return { at: start, bytes: flip(Buffer.from(value.toString(16).padStart(width * 2, '0'), 'hex')) };
}

/** Text inside a binary file, which moves into the zeros behind it. */
function mutateEmbedded(bytes, at, next) {
  const stop = bytes.subarray(at, at + 1024).indexOf(0);
  if (stop < 4) return mutateNumber(bytes, at, next);
  const changed = mutateText(bytes.subarray(at, at + stop), next);
  return { at, bytes: Buffer.concat([changed], Math.max(stop, Math.min(changed.length, stop + 32))) };
}

function mutatePacked({ start, room, content }, next) {
  const wide = content[0] === 0xff && content[1] === 0xfe;
  const changed = wide
    ? Buffer.from(`\ufeff${mutateText(Buffer.from(content.toString('utf16le', 2)), next)}`, 'utf16le')
    : mutateText(content, next);
  return { at: start, mended: true, bytes: deflateSync(changed, { level: 9 }).subarray(0, room) };
}

/** One edit. `spots` are lists of places that the parser reads, a list for each of its reads. */
export function mutate({ spots, files, texts, isText }, current, next) {
  const { name, places } = next.of(spots);
  const bytes = files[name];
  if (isText[name]) return { name, whole: mutateText(current(name), next) };
  // The fields that matter most come first.
  const at = places[next(next(2) ? places.length : Math.min(places.length, 128))];
  const kind = next(20);
  if (kind === 0) return { name, size: next(2) ? at : next(bytes.length) };
  if (kind === 1 && texts[name].length > 0) return { name, ...mutatePacked(next.of(texts[name]), next) };
  if (kind === 2) return { name, at, bytes: Buffer.alloc(1 + next(64), next.of([0, 0xff])) };
  if (kind <= 4) return { name, ...mutateEmbedded(bytes, at, next) };
  if (kind > 6) return { name, ...mutateNumber(bytes, at, next) };
  // One field's value in another makes tables overlap, and point at themselves.
  const width = next.of([4, 8]);
  const from = Math.floor(next.of(next.of(spots).places) / width) * width;
  return { name, at: at - (at % width), bytes: Buffer.from(bytes.subarray(from, from + width)) };
}
