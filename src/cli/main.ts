// Like node-version.ts, this file keeps to syntax that Node 12 parses, so that even that can be refused by name.
import { nodeProblem } from './node-version.js';

const problem = nodeProblem(process.versions.node);
const refuse = (): void => {
  process.stderr.write(`vdmount: ${problem}\n`);
  process.exitCode = 1;
};

if (!problem) void import('./start.js').then(({ start }) => start(process.argv.slice(2)));
else if (process.argv[2] !== 'doctor') refuse();
// The other checks are still worth having, if this Node can run them.
else import('./start.js').then(({ start }) => start(process.argv.slice(2))).catch(refuse);
