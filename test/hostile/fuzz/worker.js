// Fuzzes the seeds in the file `job`, in the current folder, and prints a line of JSON for each.
// Before each input it notes its place in `progress`, so that a hang or a crash can be told and repeated.
import { openSync, readFileSync, writeSync } from 'node:fs';
import { deserialize } from 'node:v8';
import * as desktopVolumes from './desktop-volumes.js';
import { checkPlain, fault, run } from './disk.js';
import { http } from './http.js';
import * as images from './images.js';
import { luks } from './luks.js';
import { generator, mutate } from './mutate.js';
import * as nbdServer from './nbd-server.js';
import * as others from './others.js';
import * as qcow2 from './qcow2.js';
import { raidMembers } from './raid.js';
import { findSeals } from './seals.js';

const TARGETS = { ...images, ...qcow2, ...others, ...desktopVolumes, ...nbdServer, http, luks, raidMembers };
const MiB = 2 ** 20;
const MOST_ALLOCATED = 128 * MiB;
const MOST_RESIDENT = 400 * MiB;
const MOST_CPU_MS = 1000;
const MOST_KEPT = 300;
const MOST_EDITS = 8;

Error.stackTraceLimit = 5;
for (const call of ['alloc', 'allocUnsafe', 'allocUnsafeSlow']) {
  const real = Buffer[call];
  Buffer[call] = (size, ...rest) =>
    size > MOST_ALLOCATED ? fault(`allocated ${size} bytes`) : real(size, ...rest);
}

/** Runs the target once. Returns the plain error that it ended in, if any. */
async function feed(seed, input) {
  Object.assign(run, { reads: 0, fault: undefined });
  const opened = [];
  const options = { ...seed.options, ...input.options };
  const error = await TARGETS[seed.target]({ seed, ...input, options, opened }).then(() => {}, checkPlain);
  for (const disk of opened) await disk.close();
  if (run.fault) throw run.fault;
  return error;
}

/** Bytes with something other than zeros near them, and a few others. */
function placesIn(bytes, start, end) {
  const places = [];
  for (let at = start; at < end; at += 8) {
    const idle = at > start + 128 && !bytes.subarray(at - 8, at + 16).some(Boolean);
    if (!idle || at % 1024 === 0) for (let byte = at; byte < Math.min(end, at + 8); byte++) places.push(byte);
  }
  return places;
}

/** Learns from the sound seed what is read, what each window holds, and which bytes that depends on. */
async function study(seed) {
  const { files } = seed;
  const spots = new Map();
  Object.assign(seed, { truth: [], needs: [], seals: {}, texts: {}, isText: {} });
  for (let window = 0; window < images.WINDOWS; window++) {
    const needs = (seed.needs[window] = []);
    run.trace = (name, start, into) => {
      const end = Math.min(start + into.length, files[name]?.length ?? 0);
      needs.push({ name, start, end });
      if (into.buffer !== images.guest.buffer && start < end)
        spots.set(`${name} ${start} ${end}`, needs.at(-1));
    };
    const observe = (_, bytes) => (seed.truth[window] = Buffer.from(bytes));
    const error = await feed(seed, { files, next: generator(window), windows: [window], observe });
    if (error && !seed.refused) throw error;
  }
  run.trace = undefined;
  seed.spots = [...spots.values()].map(({ name, start, end }) => ({
    name,
    places: placesIn(files[name], start, end),
  }));
  for (const [name, bytes] of Object.entries(files)) {
    const starts = new Set(
      [...spots.values()].filter((spot) => spot.name === name).map(({ start }) => start),
    );
    ({ seals: seed.seals[name], texts: seed.texts[name] } = findSeals(bytes, starts));
    seed.isText[name] = bytes.length < 4096 && !/[^\t\r\n -~]/.test(bytes.toString('latin1'));
  }
}

/** Changes the seed's bytes in place, since some are megabytes long. */
function apply(seed, edits, mend) {
  const files = { ...seed.files };
  const saved = [];
  const save = (name, start, end) =>
    saved.push({ name, start, end, bytes: Buffer.from(seed.files[name].subarray(start, end)) });
  for (const { name, at, bytes, size, whole } of edits) {
    if (whole) files[name] = whole;
    else if (size !== undefined) files[name] = files[name].subarray(0, size);
    else save(name, at, at + bytes.length);
    bytes?.copy(seed.files[name], at);
  }
  const touches = ({ name, start, end }) =>
    saved.some((edit) => edit.name === name && edit.start < end && start < edit.end);
  for (const [name, seals] of mend ? Object.entries(seed.seals) : []) {
    for (const seal of seals.filter(({ start, end }) => touches({ name, start, end }))) {
      save(name, seal.start, seal.end);
      seal.mend(seed.files[name]);
    }
  }
  return {
    files,
    touches: (range) => files[range.name] !== seed.files[range.name] || touches(range),
    undo: () => saved.reverse().forEach(({ name, start, bytes }) => bytes.copy(seed.files[name], start)),
  };
}

async function tryEdits(seed, edits, next) {
  const mend = next(4) > 0 && Object.values(seed.seals).some((seals) => seals.length > 0);
  const { files, touches, undo } = apply(seed, edits, mend);
  const options = next(8) ? {} : { onCorrupt: 'zero' };
  // Neither a shorter file nor an unmended checksum may pass for other data.
  const cut = edits.every(({ size }) => size !== undefined);
  const strict =
    !options.onCorrupt && (cut || (seed.checksummed && !mend && !edits.some(({ mended }) => mended)));
  function observe(window, bytes) {
    const truth = seed.truth[window];
    const untouched = !seed.needs[window].some(touches);
    if (untouched && !bytes) fault('data fails that does not depend on the damage');
    if (bytes && (untouched || strict) && !bytes.equals(truth.subarray(0, bytes.length))) fault('wrong data');
  }
  const windows = [next(images.WINDOWS), next(images.WINDOWS)];
  return feed(seed, { files, next, windows, observe, options }).finally(undo);
}

const shape = (text) => text.replace(/\d+/g, '0').slice(0, 40);

async function fuzz(seed, progress) {
  if (seed.target === 'remoteCache') seed.files = await others.cacheSeed();
  await study(seed);
  const next = generator(seed.random);
  const result = { seed: seed.name, inputs: seed.inputs, refused: 0, faults: {} };
  /** Edits that led somewhere new are built upon. */
  const kept = new Map();
  let bases = [[]];
  let before = process.resourceUsage();
  const started = before;
  const cpuMs = (now, then) =>
    (now.userCPUTime + now.systemCPUTime - then.userCPUTime - then.systemCPUTime) / 1000;
  for (let number = 0; number < seed.inputs; number++) {
    writeSync(progress, `input ${number} of ${seed.name}`.padEnd(200), 0);
    const edits = next(2) ? [] : next.of(bases).slice(1 - MOST_EDITS);
    const current = (name) => edits.findLast((edit) => edit.name === name)?.whole ?? seed.files[name];
    do edits.push(mutate(seed, current, next));
    while (next(3) === 0);
    try {
      const error = await tryEdits(seed, edits, generator(next(2 ** 32)));
      const now = process.resourceUsage();
      if (cpuMs(now, before) > MOST_CPU_MS) fault('it took more than a second');
      if (now.maxRSS > before.maxRSS && now.maxRSS * 1024 > MOST_RESIDENT) fault('it took too much memory');
      before = now;
      if (error) result.refused++;
      const outcome = error ? shape(error.reason) : run.reads;
      const small = edits.every(({ whole }) => !(whole?.length > 4096));
      if (small && !kept.has(outcome) && kept.size < MOST_KEPT)
        bases = [...kept.set(outcome, edits).values()];
    } catch (error) {
      before = process.resourceUsage();
      const shown = edits.map(({ name, at, bytes, size, whole }) =>
        whole
          ? JSON.stringify(whole.toString('latin1', 0, 400))
          : `${name} ${bytes ? `${at}=${bytes.toString('hex', 0, 40)}` : `cut to ${size}`}`,
      );
      const key = shape(error.message);
      if (!(result.faults[key]?.edits.length <= shown.length)) {
        result.faults[key] = { number, edits: shown, stack: error.stack.slice(0, 900) };
      }
    }
  }
  return { ...result, outcomes: kept.size, cpuMs: cpuMs(before, started), peakMiB: before.maxRSS / 1024 };
}

const progress = openSync('progress', 'w');
for (const seed of deserialize(readFileSync('job'))) {
  writeSync(progress, `the sound ${seed.name}`.padEnd(200), 0);
  console.log(JSON.stringify(await fuzz(seed, progress)));
}
