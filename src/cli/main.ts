#!/usr/bin/env node
import { explain, isMisuse } from '../disk/error.js';
import { run } from './program.js';

// A reader that has seen enough, such as head, is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

try {
  await run(process.argv.slice(2));
} catch (error) {
  process.stderr.write(`vdmount: ${explain(error).message}\n`);
  process.exitCode ||= isMisuse(error) ? 2 : 1;
}
