// Runs vdmount and its peers on the same data, in turns, and prints the medians.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { resolve } from 'node:path';
import { program } from 'commander';
import { withPeersFrom } from './peers.js';
import { chart, judge, stillInTheRace, table } from './report.js';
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

async function finish(code) {
  await stopAll();
  if (!keep) rmSync(folder, { recursive: true, force: true });
  process.exit(code);
}
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => finish(1));

const samples = new Map(rows.flatMap(({ ours, peers }) => [ours, ...peers]).map((probe) => [probe, []]));
const samplesOf = (probe) => samples.get(probe);

/** Of several peers, those that fall well behind the best are not run again. */
async function measure(row) {
  const measured = [row.ours, ...row.peers].filter((probe) => samplesOf(probe).length > 0);
  await row.prepare?.();
  for (let round = 0; round < rounds * (row.repeats ?? 1); round++) {
    const probes = [row.ours, ...stillInTheRace(row, samplesOf).peers];
    // Whoever goes first may find the machine in another state, so they swap.
    for (const probe of round % 2 ? probes.toReversed() : probes) {
      const limit = probe === row.ours ? Infinity : stillInTheRace(row, samplesOf).limit;
      if (!measured.includes(probe)) samplesOf(probe).push(await probe.run(limit));
    }
  }
  return judge(row, samplesOf);
}

try {
  if (!pattern) await checkBytes();
  console.log(
    `${cpus().length} x ${cpus()[0].model}, Linux ${release()}, Node ${process.version}, ${rounds} rounds`,
  );
  const results = [];
  for (const [index, row] of rows.entries()) {
    process.stderr.write(`${index + 1}/${rows.length} ${row.title}: `);
    results.push({ ...(await measure(row)), section: row.section });
    const { ours, peer, result, goal, missed } = results.at(-1);
    const values = [ours, peer].map((side) => side?.value.toPrecision(4)).join(' / ');
    process.stderr.write(`${result} (${values})${missed ? `, short of the target of ${goal}` : ''}\n`);
    if (rows[index + 1]?.section !== row.section)
      console.log(
        `\n## ${row.section}\n\n${table(results.filter(({ section }) => section === row.section))}`,
      );
  }
  if (chartFile) writeFileSync(chartFile, chart(results));
  await finish(0);
} catch (error) {
  console.error(error);
  await finish(1);
}
