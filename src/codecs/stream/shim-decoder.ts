// Streams decoded by the shim's libraries, on its threads.
import { constants } from 'node:os';
import { DECODER, nativeDecoder, STEP, type DecoderHandle } from '../../native/decoder.js';
import { fromErrno, unsupported } from '../../base/error.js';
import { formatSize } from '../../base/units.js';
import { Input } from './input.js';
import { nextMember } from './members.js';
import {
  cutShort,
  invalidData,
  MAX_DECODER_MEMORY,
  nameOf,
  type Chunks,
  type ShimMethod,
  type StreamDecoder,
  type StreamOptions,
} from './method.js';

/** A place between two blocks of a deflate stream, with all that is needed to go on from there. */
export interface Checkpoint {
  /** The stored byte in which the next block starts. */
  at: number;
  /** How many of its bits belong to the block before. */
  bit: number;
  window: Buffer;
}

const GZIP_TRAILER = 8;
const { EFBIG, EILSEQ, ENOTSUP } = constants.errno;

export function decoderFailure(status: number, method: ShimMethod): Error {
  if (status === -EILSEQ) return invalidData();
  if (status === -ENOTSUP && method === 'lzip')
    return unsupported('it needs a later liblzma than this one: unpack it first, with lzip -dk');
  if (status === -ENOTSUP)
    return unsupported(
      `its ${nameOf(method)} data needs a filter, checksum or dictionary that is not at hand`,
    );
  if (status !== -EFBIG) return fromErrno(status);
  return unsupported(`its ${nameOf(method)} window is over the limit of ${formatSize(MAX_DECODER_MEMORY)}`);
}

export function openNativeDecoder(method: ShimMethod): DecoderHandle {
  const [kind, filters, size] =
    typeof method === 'string'
      ? [DECODER[method], [], 0]
      : [DECODER.filters, method.filters.flatMap(({ id, properties }) => [id, properties]), method.size];
  const handle = nativeDecoder.openDecoder(kind, MAX_DECODER_MEMORY, filters, size);
  if (typeof handle === 'number') throw decoderFailure(handle, method);
  return handle;
}

export class ShimDecoder implements StreamDecoder {
  /** Set if the last `fill` stopped at one. */
  checkpoint?: Checkpoint;
  /** How many stored bytes it had taken when a stream last ended. */
  endOfStream = 0;
  readonly #input: Input;
  /** Of the stream that is being decoded. None between streams. */
  #handle?: DecoderHandle;
  #ended = false;
  /** A filter chain may have no end marker. */
  #left: number;
  /** What the current stream has after its end that its decoder does not know of. */
  #trailer = 0;

  constructor(
    private readonly method: ShimMethod,
    stored: Chunks,
    private readonly options: StreamOptions = {},
  ) {
    this.#input = new Input(stored);
    this.#left = typeof method === 'string' ? Infinity : method.size;
  }

  /** Starts in the middle of a deflate or gzip stream. The stored bytes begin at the checkpoint's `at`. */
  async resume({ bit, window }: Omit<Checkpoint, 'at'>): Promise<void> {
    const first = (await this.#input.peek())[0];
    if (first === undefined) throw cutShort();
    this.#input.skip(1);
    this.#handle = openNativeDecoder('deflate');
    this.#trailer = this.method === 'gzip' ? GZIP_TRAILER : 0;
    const status = nativeDecoder.resumeDeflate(this.#handle, window, 8 - bit, first >> bit);
    if (status < 0) throw decoderFailure(status, this.method);
  }

  /** Once it has made `untilCheckpoint` bytes, it stops at the next place that can be one. */
  async fill(into: Buffer, untilCheckpoint = Infinity): Promise<number> {
    const wanted = Math.min(into.length, this.#left);
    let made = 0;
    this.checkpoint = undefined;
    while (made < wanted && !this.#ended && !this.checkpoint) {
      const due = made >= untilCheckpoint;
      made += await this.#step(into.subarray(made, due ? wanted : Math.min(wanted, untilCheckpoint)), due);
    }
    this.#left -= made;
    return made;
  }

  async close(): Promise<void> {
    this.#closeHandle();
    await this.#input.close();
  }

  async #step(output: Buffer, stopAtBoundary: boolean): Promise<number> {
    const handle = (this.#handle ??= openNativeDecoder(this.method));
    const input = await this.#input.peek();
    const [status, inputLeft, outputLeft, unusedBits] = await nativeDecoder.stepDecoder(
      handle,
      input,
      output,
      stopAtBoundary ? 1 : 0,
    );
    if (status < 0) throw decoderFailure(status, this.method);
    this.#input.skip(input.length - inputLeft);
    if (status === STEP.ended) await this.#endStream();
    else if (inputLeft === input.length && outputLeft === output.length && status === STEP.goingOn)
      throw input.length === 0 ? cutShort() : invalidData();
    else if (status === STEP.atBoundary) {
      const at = this.#input.position - Math.ceil(unusedBits / 8);
      this.checkpoint = { at, bit: -unusedBits & 7, window: nativeDecoder.deflateWindow(handle) };
    }
    return output.length - outputLeft;
  }

  async #endStream(): Promise<void> {
    this.#closeHandle();
    if (this.#trailer > 0 && (await this.#input.peek(this.#trailer)).length < this.#trailer) throw cutShort();
    this.#input.skip(this.#trailer);
    this.#trailer = 0;
    this.endOfStream = this.#input.position;
    this.#ended = this.options.single || !(await nextMember(this.method, this.#input, this.options));
  }

  #closeHandle(): void {
    if (this.#handle) nativeDecoder.closeDecoder(this.#handle);
    this.#handle = undefined;
  }
}
