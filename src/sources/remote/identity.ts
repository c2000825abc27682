// What names a remote object from one mount to the next.
import { exactUrl } from '../exact-url.js';
import { fileNameOf, type Location } from '../location.js';

/**
 * Schemes of signed URLs: the parameters that give one away, and those that it adds. Anything else
 * in a query may select the object, so it stays.
 */
const SIGNATURES: [marks: string[], parameters: RegExp][] = [
  [
    ['X-Amz-Signature'],
    /^X-Amz-(Algorithm|Credential|Date|Expires|SignedHeaders|Signature|Security-Token)$/i,
  ],
  [['X-Goog-Signature'], /^X-Goog-(Algorithm|Credential|Date|Expires|SignedHeaders|Signature)$/i],
  [['Signature', 'AWSAccessKeyId'], /^(Signature|AWSAccessKeyId|Expires|x-amz-security-token)$/],
  [['Signature', 'GoogleAccessId'], /^(Signature|GoogleAccessId|Expires)$/],
  [['Signature', 'Key-Pair-Id'], /^(Signature|Key-Pair-Id|Expires|Policy)$/],
  [['sig', 'sv'], /^(sig|sv|ss|srt|sr|sp|st|se|si|sip|spr|sk(oid|tid|t|e|s|v))$/],
  [['temp_url_sig'], /^temp_url_(sig|expires|prefix|ip_range)$/],
];

/** The URL without its user, fragment and signature. The rest of its query may still be secret. */
export function unsigned(href: string): string {
  const { origin, pathname, search, searchParams } = new URL(href);
  const added = SIGNATURES.find(([marks]) => marks.every((mark) => searchParams.has(mark)))?.[1];
  const kept = search
    .slice(1)
    .split('&')
    .filter((pair) => !added?.test(pair.split('=')[0]!));
  return `${origin}${pathname}?${kept.join('&')}`;
}

/** Servers have many names for a token, so every parameter counts as one but these, which choose a file. */
const SELECTOR =
  /^(version_?id|generation|snapshot|version|v|rev|ref|id|file|name|path|disk|format|alt|raw|download|dl|inline)(=|$)/i;

/** The URL with nothing in it that may be a secret, and whether its query or fragment has lost anything by that. */
export function publicUrl(href: string): { url: string; isCut: boolean } {
  const { origin, pathname, search, hash } = exactUrl(href);
  const parameters = search.slice(1).split('&').filter(Boolean);
  const kept = parameters.filter((parameter) => SELECTOR.test(parameter));
  const url = origin + pathname + (kept.length > 0 ? `?${kept.join('&')}` : '');
  return { url, isCut: kept.length < parameters.length || hash !== '' };
}

/** Loose on purpose: mistaking one file for another costs a profile only some fetches. */
export function profileKey(location: Location, size: number): string {
  return `${size} ${encodeURIComponent(Buffer.from(fileNameOf(location)).toString())}`;
}
