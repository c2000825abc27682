import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';

export type ErrorCode = keyof typeof constants.errno;

/**
 * Why a source gave no bytes. Only `absent` says that there is no such file: one that is `denied` or `locked`, or
 * whose server left the request `unanswered`, may well be there. An `unreadable` range is one for which
 * a server has reported an I/O error.
 */
export type SourceFailure = 'absent' | 'denied' | 'locked' | 'unanswered' | 'unreadable';

export interface ErrorPlace {
  /** The image, as shown to people: never with credentials. */
  image?: string;
  offset?: number;
  cause?: unknown;
  failure?: SourceFailure;
}

/** The one error that vdmount throws on purpose. Its message is fit to show to a person. */
export class VdmountError extends Error {
  override readonly name = 'VdmountError';
  readonly image?: string;
  readonly offset?: number;
  readonly failure?: SourceFailure;

  constructor(
    readonly code: ErrorCode,
    /** The cause alone, without the image and offset. */
    readonly reason: string,
    { image, offset, cause, failure }: ErrorPlace = {},
  ) {
    super(`${image ? `${image}: ` : ''}${reason}${offset === undefined ? '' : ` (at byte ${offset})`}`, {
      cause,
    });
    this.image = image;
    this.offset = offset;
    this.failure = failure;
  }

  get errno(): number {
    return constants.errno[this.code];
  }
}

/** The image's own bytes make no sense. */
export function damaged(reason: string, place?: ErrorPlace): VdmountError {
  return new VdmountError('EIO', reason, place);
}

/** The image may be sound, but uses something that vdmount does not do. */
export function unsupported(reason: string, place?: ErrorPlace): VdmountError {
  return new VdmountError('ENOTSUP', reason, place);
}

/** A server did not deliver, which says nothing about the image. To a reader it is EIO, whatever the cause. */
export function serverFailure(reason: string, place: ErrorPlace): VdmountError {
  return new VdmountError('EIO', reason, { ...place, failure: 'unanswered' });
}

/** How the source failed, if the error comes of that. A format may wrap the error, to say which file it wanted. */
export function failureOf(error: unknown): SourceFailure | undefined {
  if (!(error instanceof VdmountError)) return undefined;
  return error.failure ?? failureOf(error.cause);
}

/** For whoever would go on without what it could not read: the outcome must not depend on a server's bad moment. */
export function throwIfServerFailed(error: unknown): undefined {
  if (failureOf(error) === 'unanswered') throw error;
}

/** The caller asked for something that cannot be meant. The command line exits 2 on it. */
export function misuse(reason: string): VdmountError {
  return new VdmountError('EINVAL', reason, { cause: misuse });
}

export function isMisuse(error: unknown): boolean {
  return error instanceof VdmountError && error.cause === misuse;
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as NodeJS.ErrnoException | undefined)?.code ?? '');
}

export const NOT_UTF8 = 'this path is not UTF-8; rename it, for instance with convmv';

/** Turns anything thrown into a VdmountError, adding the place where it names none yet. */
export function explain(error: unknown, place: ErrorPlace = {}): VdmountError {
  if (error instanceof VdmountError) {
    if (error.image || !place.image || isMisuse(error)) return error;
    const offset = error.offset ?? place.offset;
    const { code, reason, cause, failure } = error;
    return new VdmountError(code, reason, { image: place.image, offset, cause, failure });
  }
  const { code = '', errno = 0, path, message = String(error) } = (error ?? {}) as NodeJS.ErrnoException;
  // Node puts U+FFFD for the bytes of a working folder or a link that are not UTF-8.
  const isMangled = code === 'ENOENT' && path?.includes('\ufffd');
  const reason = isMangled ? NOT_UTF8 : (getSystemErrorMap().get(errno)?.[1] ?? message);
  const known = code in constants.errno ? (code as ErrorCode) : 'EIO';
  return new VdmountError(known, reason, { ...place, cause: error });
}

/** The error for a system call's -errno. */
export function fromErrno(errno: number, place?: ErrorPlace): VdmountError {
  return explain({ errno, code: getSystemErrorMap().get(errno)?.[0], message: `error ${-errno}` }, place);
}
