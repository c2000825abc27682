#!/usr/bin/env node
import { launchEarly } from '../mount/process/launch.js';
import { COMMANDS } from './names.js';

const NOT_IN_BACKGROUND = /^(-[a-z]*[fdhV][a-z]*|--(foreground|debug|help|version|info)|help)$/;

const args = process.argv.slice(2);
const isMount = args.length > 1 && (args[0] === 'mount' || !COMMANDS.includes(args[0]!));
// A guess, which costs little if it is wrong.
if (isMount && !args.some((arg) => NOT_IN_BACKGROUND.test(arg))) launchEarly();

// A reader that has seen enough, such as head, is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

void import('./program.js').then(({ main }) => main(args));
