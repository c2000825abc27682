// Runs vdmount and its peers on the same data, in turns, and prints the medians.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { resolve } from 'node:path';
import { program } from 'commander';
import { chart, judge, table } from './report.js';
import { checkBytes, ROWS } from './rows.js';
import { stopAll } from './servers.js';

program
  .argument('[pattern]', 'run only the rows whose titles match')
  .option('--rounds <count>', 'how often each contender runs', Number, 3)
  .option('--keep <folder>', 'make the images here, and keep them for the next run')
  .option('--chart <file>', 'draw the headline rows as SVG', (name) => resolve(name))
  .parse();
const { rounds, keep, chart: chartFile } = program.opts();
const [pattern] = program.args;
const rows = ROWS.filter(({ title }) => new RegExp(pattern ?? '', 'i').test(title));

const folder = keep ? resolve(keep) : mkdtempSync('/var/tmp/vdmount-bench-');
mkdirSync(folder, { recursive: true });
process.chdir(folder);

async function finish(code) {
  await stopAll();
  if (!keep) rmSync(folder, { recursive: true, force: true });
  process.exit(code);
}
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => finish(1));

try {
  if (!pattern) await checkBytes();
  const samples = new Map(rows.flatMap(({ ours, peers }) => [ours, ...peers]).map((probe) => [probe, []]));
  for (const [index, row] of rows.entries()) {
    process.stderr.write(`${index + 1}/${rows.length} ${row.title}: `);
    const probes = [row.ours, ...row.peers].filter((probe) => samples.get(probe).length === 0);
    await row.prepare?.();
    for (let round = 0; round < rounds * (row.repeats ?? 1); round++) {
      // Whoever goes first may find the machine in another state, so they swap.
      for (const probe of round % 2 ? probes.toReversed() : probes)
        samples.get(probe).push(await probe.run());
    }
    const { ours, peer, result } = judge(row, (probe) => samples.get(probe));
    process.stderr.write(
      `${result} (${[ours, peer].map((side) => side?.value.toPrecision(4)).join(' / ')})\n`,
    );
  }
  const results = rows.map((row) => judge(row, (probe) => samples.get(probe)));
  console.log(
    `${cpus().length} x ${cpus()[0].model}, Linux ${release()}, Node ${process.version}, ${rounds} rounds\n`,
  );
  console.log(table(results));
  if (chartFile) writeFileSync(chartFile, chart(results));
  await finish(0);
} catch (error) {
  console.error(error);
  await finish(1);
}
