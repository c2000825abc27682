// Which version of an object a reply shows, by its ETag and date (RFC 9110, sections 8.8 and 13).
import { ChangedError, TransientError } from '../remote/object.js';
import { STATUS, timeOf, type Head, type Headers } from './head.js';

export interface Validators {
  etag?: string;
  modified?: string;
  /** Set if they are strong enough to name one content. */
  version?: string;
}

/** What a request asks of the object's version, and how its reply is held to that. */
export interface VersionCheck {
  preconditions: Headers;
  /** Throws unless the reply's bytes may be used. */
  check(head: Head): void;
}

const isStrong = (etag?: string): etag is string => !!etag && !/^W\//i.test(etag);
/** One tag may be weak while its file is new, and strong afterwards. */
const opaque = (etag = ''): string => etag.replace(/^W\//i, '');

export function validatorsOf({ headers: { etag, date, 'last-modified': modified } }: Head): Validators {
  if (isStrong(etag)) return { etag, modified, version: etag };
  // A date names one content only once its second has passed (section 8.8.2.2).
  const settled = timeOf(date) - timeOf(modified) >= 1000;
  return { etag, modified, version: settled ? `${modified} ${etag ?? ''}` : undefined };
}

/** Both validators as one string, however weak they are. */
export function stampOf({ etag, modified }: Validators): string {
  return `${opaque(etag)} ${modified}`;
}

/** Not If-Range, which answers a change with the whole new object. A weak tag never passes If-Match. */
function preconditionsFor({ etag, modified }: Validators): Headers {
  if (etag && /^"[^"]*"$/.test(etag)) return { 'if-match': etag };
  const time = timeOf(modified);
  return Number.isNaN(time) ? {} : { 'if-unmodified-since': new Date(time).toUTCString() };
}

function differs(what: string): ChangedError {
  const advice = 'if that is only because several servers hold copies of it, pass --assume-unchanged';
  return new ChangedError(`its ${what} differs; ${advice}`);
}

/** Admits only the version that `first` shows. Many servers ignore preconditions, so each reply is compared too. */
export function sameVersionAs(first: Validators): VersionCheck {
  return {
    preconditions: preconditionsFor(first),
    check({ status, headers: { etag, 'last-modified': modified } }) {
      if (status === STATUS.preconditionFailed) throw differs('ETag or date');
      if (first.etag && etag && opaque(first.etag) !== opaque(etag)) throw differs('ETag');
      if (isStrong(first.etag) && isStrong(etag)) return;
      if (first.modified && modified && first.modified !== modified) throw differs('date');
      if ((first.etag || first.modified) && !(first.etag && etag) && !(first.modified && modified)) {
        throw new TransientError('EIO', 'the server no longer tells which version it sends');
      }
    },
  };
}
