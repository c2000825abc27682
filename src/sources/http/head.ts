// What the head of a reply says (RFC 9110), apart from its range and validators.
import { STATUS_CODES } from 'node:http';
import { VdmountError, type ErrorCode } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { ForbiddenError, TransientError } from '../remote/object.js';

export const STATUS = {
  ok: 200,
  partial: 206,
  badRequest: 400,
  unauthorized: 401,
  forbidden: 403,
  notFound: 404,
  proxyLogin: 407,
  preconditionFailed: 412,
  unsatisfiable: 416,
};

const STATUS_ERRNO: Record<number, ErrorCode> = {
  401: 'EACCES',
  404: 'ENOENT',
  407: 'EACCES',
  410: 'ENOENT',
};
const SHOWN_LENGTH = 80;
const REDIRECTS = [300, 301, 302, 303, 307, 308];
/** Beside 5xx, the answers that may pass: a timeout, a misdirected request, too early, too many. */
const PASSING = [408, 421, 425, 429];
/** The three forms of section 5.6.7. The last is in GMT too, without saying so. */
const DATE_FORMS = [
  /^\w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT$/,
  /^\w{6,9}, \d\d-\w{3}-\d\d \d\d:\d\d:\d\d GMT$/,
  /^\w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4}$/,
];

export type Headers = Record<string, string>;

export interface Head {
  status: number;
  /** Names are in lower case, and repeated fields are joined. */
  headers: Partial<Headers>;
}

export function headOf(status: number, fields: Record<string, string | string[] | undefined>): Head {
  const headers: Head['headers'] = {};
  for (const [name, value = ''] of Object.entries(fields)) {
    const joined = typeof value === 'string' ? value : [...new Set(value)].join(', ');
    // Not trim(), which would also take the byte A0 off the end of raw UTF-8.
    headers[name] = joined.replace(/^[ \t]+|(?<![ \t])[ \t]+$/g, '');
  }
  return { status, headers };
}

/** A field's value, fit for a message. */
export const shown = (value: string): string => printable(value.slice(0, SHOWN_LENGTH));

export const isRedirect = ({ status, headers }: Head): boolean =>
  REDIRECTS.includes(status) && !!headers.location;

/** NaN for anything but an HTTP date. `Date.parse` reads "0" as a year, and one of the three forms as local time. */
export function timeOf(text = ''): number {
  return DATE_FORMS.some((form) => form.test(text)) ? Date.parse(text.replace(/( GMT)?$/, ' GMT')) : NaN;
}

function retryAfterMs({ 'retry-after': value = '', date }: Head['headers']): number | undefined {
  // A date is read against the server's own clock.
  const wait = /^\d+$/.test(value) ? Number(value) * 1000 : timeOf(value) - (timeOf(date) || Date.now());
  return wait > 0 ? wait : undefined;
}

/** The scheme that a 401 asks for, if it offers none that we have. */
export function foreignScheme({
  headers: { 'www-authenticate': challenges = '' },
}: Head): string | undefined {
  return /(^|,) ?(basic|bearer)\b/i.test(challenges) ? undefined : /^[\w-]{1,32}/.exec(challenges)?.[0];
}

/** The server's own words are left out, since they may repeat a signed URL. */
export function statusError({ status, headers }: Head, who = 'the server', detail = ''): VdmountError {
  const reason = `${who} answered ${status} ${STATUS_CODES[status] ?? ''}`.trim() + detail;
  if (status === STATUS.forbidden) return new ForbiddenError(reason);
  return PASSING.includes(status) || status >= 500
    ? new TransientError('EIO', reason, {}, retryAfterMs(headers))
    : new VdmountError(STATUS_ERRNO[status] ?? 'EIO', reason);
}
