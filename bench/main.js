// Runs vdmount and its peers on the same data, in turns, and prints the medians.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { program } from 'commander';
import { withPeersFrom } from './peers.js';
import { race, samplesOf } from './race.js';
import { chart, judge, report } from './report.js';
import { checkBytes, SECTIONS } from './rows.js';
import { stopAll } from './servers.js';

program
  .argument('[pattern]', 'run only the rows whose section and title match')
  .option('--rounds <count>', 'how often each contender runs', Number, 3)
  .option('--keep <folder>', 'make the images here, and keep them for the next run')
  .option('--peers <folder>', 'also run the peers that have a program in this folder', (name) =>
    resolve(name),
  )
  .option('--chart <file>', 'draw the headline rows as SVG', (name) => resolve(name))
  .parse();
const { rounds, keep, chart: chartFile, peers: peerFolder } = program.opts();
const [pattern] = program.args;
const rows = Object.entries(SECTIONS)
  .flatMap(([section, members]) => members.map((row) => ({ ...row, section })))
  .map(peerFolder ? withPeersFrom(peerFolder) : (row) => row)
  .filter(({ section, title }) => new RegExp(pattern ?? '', 'i').test(`${section}: ${title}`));

const folder = keep ? resolve(keep) : mkdtempSync('/var/tmp/vdmount-bench-');
mkdirSync(folder, { recursive: true });
process.chdir(folder);

const results = [];
/** What could not be measured, and why. */
const failures = [];

function noteFailure(what, error) {
  console.error(`\n${what}:`, error);
  failures.push(`${what}: ${error.message.trim().split('\n').at(-1)}`);
}

/** Reports whatever has been measured, also after an interrupt. */
async function finish(code) {
  console.log(report(results, failures, rounds));
  if (chartFile) writeFileSync(chartFile, chart(results));
  await stopAll();
  if (!keep) rmSync(folder, { recursive: true, force: true });
  process.exit(code);
}
const interrupt = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interrupt.abort());
process.on('uncaughtException', (error) => noteFailure('In the background', error));

async function measure(row) {
  const started = performance.now();
  for (const [{ name, optional }, error] of await race(row, rounds, interrupt.signal))
    if (!optional) noteFailure(`${row.title}, ${name}`, error);
  results.push({ ...judge(row, samplesOf), section: row.section });
  const { ours, peer, result, goal, missed } = results.at(-1);
  const values = [ours, peer].map((side) => side?.value.toPrecision(4)).join(' / ');
  const took = `${Math.round((performance.now() - started) / 1000)} s`;
  console.error(`${result} (${values}) in ${took}${missed ? `, short of the target of ${goal}` : ''}`);
}

// Figures of a program that shows wrong bytes are worth nothing.
if (!pattern) await checkBytes().catch((error) => (noteFailure('The check of the bytes', error), finish(1)));
for (const [index, row] of rows.entries()) {
  if (interrupt.signal.aborted) break;
  process.stderr.write(`${index + 1}/${rows.length} ${row.title}: `);
  await measure(row).catch((error) => noteFailure(row.title, error));
  await stopAll();
}
await finish(failures.length > 0 || interrupt.signal.aborted ? 1 : 0);
