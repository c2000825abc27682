// The heads of a server's replies, from the redirect to the last range. No connection is made.
import { VdmountError } from '../../../dist/base/error.js';
import { foreignScheme, headOf, statusError } from '../../../dist/sources/http/head.js';
import { openRanges } from '../../../dist/sources/http/ranges.js';
import { redirecting } from '../../../dist/sources/http/route.js';
import { tidyHead } from '../../../dist/sources/http/tidy-head.js';
import { TransientError } from '../../../dist/sources/remote/object.js';
import { checkPlain, fault } from './disk.js';
import { whole } from './others.js';

const [OFFSET, LENGTH] = [16, 32];
const MOST_SENT = 200;
const FIELD = /^([\w!#$%&'*+.^`|~-]+):([\t -~\x80-\xff]*)$/;
const broken = () => new VdmountError('EIO', 'undici would refuse this reply');

/** Lets through what undici's parser would, once the head has been tidied. */
function parse(text = '') {
  if (!/^[2-9]\d\d(\n|$)/.test(text) || text.length > 16_384) throw broken();
  const [start, ...lines] = tidyHead(`HTTP/1.1 ${text}`).split('\r\n').slice(0, -2);
  const first = start.split(' ')[1];
  const fields = Object.create(null);
  for (const line of lines) {
    const [, name, value] = FIELD.exec(line) ?? [];
    if (!name) fault('a tidied head holds a line that is no field');
    (fields[name.toLowerCase()] ??= []).push(value.replace(/^[ \t]+/, ''));
  }
  const [length = '0', ...more] = fields['content-length'] ?? [];
  if (!/^\d+ *$/.test(length) || more.length > 0) throw broken();
  return { status: Number(first), fields };
}

const valueOf = ({ fields }, name) => [...new Set(fields[name])].join(', ').trim();

/** Whether the head admits that its body is not plain bytes of the version that `pinned` showed. */
function isOther(head, pinned) {
  const content = valueOf(head, 'content-encoding').replace(/none|binary|[78]bit|utf-?8/gi, '');
  const codings = `${content} ${valueOf(head, 'transfer-encoding')}`;
  if (/\w/.test(codings.replace(/identity|(aws-)?chunked/gi, ''))) return true;
  const [tags, dates] = ['etag', 'last-modified'].map((name) =>
    [head, pinned].map((it) => valueOf(it, name)),
  );
  const differ = ([a, b]) => a && b && a !== b;
  const strong = tags.every((tag) => tag && !/^w\//i.test(tag));
  return differ(tags.map((tag) => tag.replace(/^w\//i, ''))) || (!strong && differ(dates));
}

/** The body that the head describes. Each byte tells its own offset, or that it is of something else. */
function bodyOf(head, pinned) {
  const range = valueOf(head, 'content-range');
  const [from = 0, to = MOST_SENT] = (range.match(/\d+/g) ?? []).map(Number);
  const declared = valueOf(head, 'content-length');
  const length = Math.max(0, Math.min(MOST_SENT, declared ? Number(declared) : to - from + 1)) || 0;
  const other = ![200, 206].includes(head.status) || isOther(head, pinned ?? head);
  return Buffer.from(Array.from({ length }, (_, index) => (other ? 0xff : (from + index) % 251)));
}

function checkRequest({ protocol }, { headers }) {
  if (protocol !== 'https:') fault(`a redirect leads to ${protocol}`);
  if (Object.values(headers).some((value) => /[^\t -~\x80-\xff]/.test(value))) fault('a request is broken');
  if (/^w\//i.test(headers['if-match'])) fault('a weak tag is a precondition');
}

export async function http({ files, next }) {
  const heads = (await whole(files, 'heads')).toString('latin1').split('\n\n');
  let [last, pinned] = [];
  async function get(url, request) {
    checkRequest(url, request);
    last = parse(heads.shift());
    const head = headOf(last.status, last.fields);
    const sink = request.receive(head);
    const body = bodyOf(last, pinned);
    for (let at = 0; sink && at < body.length;) sink(body.subarray(at, (at += 1 + next(20))));
    return { ...head, text: '' };
  }
  /** Every attempt uses up a reply, so this ends. */
  async function retried(attempt) {
    for (;;) {
      try {
        return await attempt();
      } catch (error) {
        if (!(checkPlain(error) instanceof TransientError)) throw error;
        if (!((error.retryAfterMs ?? 1) > 0)) fault(`a wait of ${error.retryAfterMs} ms`);
      }
    }
  }
  const { signal } = new AbortController();
  const route = {
    ...redirecting(get, new URL('https://a.test/d/top'), () => {}),
    refusal: (reply) => statusError(reply, 'the server', foreignScheme(reply)),
  };
  const object = await retried(() => openRanges(route, signal));
  pinned = last;
  if (!Number.isSafeInteger(object.size) || object.size < 0) fault(`the size is ${object.size}`);
  if (object.size < OFFSET + LENGTH) return;

  const into = Buffer.alloc(LENGTH, 0xfe);
  let done = 0;
  const believe = (count) => {
    done = Math.max(done, count);
    if (into.subarray(0, done).some((byte, index) => byte !== OFFSET + index)) fault('wrong data');
  };
  await retried(() => {
    const from = done;
    return object.fetch(into.subarray(from), OFFSET + from, signal, (filled) => believe(from + filled));
  });
  believe(LENGTH);
}
