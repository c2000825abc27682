// Streams without the shim: Node decodes deflate, and each other kind goes through its own program.
import { spawn } from 'node:child_process';
import type { Readable, Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { createInflateRaw } from 'node:zlib';
import { damaged, explain, hasCode, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';
import { Input } from './input.js';
import {
  invalidData,
  MAX_DECODER_MEMORY,
  type Chunks,
  type Method,
  type StreamDecoder,
  type StreamOptions,
} from './method.js';

interface Pipe {
  stored: Writable;
  decoded: Readable;
  /** Settles after the output has ended, and throws if that was not the stream's proper end. */
  verdict(): Promise<void>;
  stop(): void;
}

const XZ_MEMORY = `--memlimit-decompress=${MAX_DECODER_MEMORY}`;
const PROGRAMS = {
  gzip: { command: ['gzip'], debianPackage: 'gzip' },
  bzip2: { command: ['bzip2'], debianPackage: 'bzip2' },
  zstd: { command: ['zstd', `--memory=${Math.floor(MAX_DECODER_MEMORY / MiB)}MB`], debianPackage: 'zstd' },
  xz: { command: ['xz', '--format=xz', XZ_MEMORY], debianPackage: 'xz-utils' },
  lzma: { command: ['xz', '--format=lzma', XZ_MEMORY], debianPackage: 'xz-utils' },
};
const GZIP_WARNING = 2;
/** The programs have one exit status for every failure. Only damage may be read as zeros. */
const NOT_DAMAGE = /memory|Unsupported options|Dictionary mismatch/i;

function throughProgram(method: keyof typeof PROGRAMS, { single, note }: StreamOptions): Pipe {
  const { command, debianPackage } = PROGRAMS[method];
  const [program = '', ...flags] = command;
  if (single && program === 'xz') flags.push('--single-stream');
  // These programs take further options from the environment. Ctrl-C is for us: reads go on until the mount has ended.
  const child = spawn(program, ['-dc', ...flags], { env: { PATH: process.env.PATH }, detached: true });
  const ending = new Promise<number | null | Error>((resolve) =>
    child.on('error', resolve).on('close', resolve),
  );
  const complaint = text(child.stderr).catch(() => '');
  return {
    stored: child.stdin,
    decoded: child.stdout,
    async verdict() {
      const status = await ending;
      if (status instanceof Error || status === null) {
        const why = status ? explain(status).reason : 'it was killed';
        throw unsupported(
          `${method} data needs the native shim, or ${program} from the package ${debianPackage}, which did not run: ${why}`,
        );
      }
      const said = printable((await complaint).trim().split('\n')[0]!);
      if (status !== 0 && NOT_DAMAGE.test(said)) throw unsupported(said);
      if (status !== 0 && !(program === 'gzip' && status === GZIP_WARNING)) throw damaged(said);
      if (said) note?.(said);
    },
    stop: () => void child.kill('SIGKILL'),
  };
}

function throughZlib(): Pipe {
  const stream = createInflateRaw({ chunkSize: MiB / 4 });
  return { stored: stream, decoded: stream, verdict: async () => {}, stop: () => void stream.destroy() };
}

export function portableDecoder(method: Method, stored: Chunks, options: StreamOptions): StreamDecoder {
  if (typeof method !== 'string')
    throw unsupported('its LZMA data needs the native shim; "vdmount doctor" says how to get it');
  const pipe = method === 'deflate' ? throughZlib() : throughProgram(method, options);
  const output = new Input(pipe.decoded);
  let readFailure: unknown;
  let ended = false;

  /** A decoder that takes no more has finished or failed, and its output says which. */
  async function feed(): Promise<void> {
    pipe.stored.on('error', () => {});
    for await (const chunk of stored) {
      const taken = await new Promise((resolve) => {
        const closed = (): void => resolve(false);
        pipe.stored.once('close', closed).write(Buffer.from(chunk), (error) => {
          pipe.stored.off('close', closed);
          resolve(!error);
        });
      });
      if (!taken) break;
    }
  }
  const feeding = feed()
    .catch((error: unknown) => void (readFailure = error))
    .finally(() => pipe.stored.end());

  return {
    async fill(into) {
      let made = 0;
      try {
        while (made < into.length && !ended) {
          const length = (await output.peek()).copy(into, made);
          output.skip(length);
          made += length;
          if ((ended = length === 0)) await pipe.verdict();
        }
      } catch (error) {
        throw readFailure ?? (hasCode(error, 'Z_DATA_ERROR', 'Z_BUF_ERROR') ? invalidData() : error);
      }
      // Input that broke off between two streams looks whole to the decoder.
      if (ended && readFailure) throw readFailure;
      return made;
    },
    async close() {
      pipe.stop();
      pipe.decoded.destroy();
      await feeding;
    },
  };
}
