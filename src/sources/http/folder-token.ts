// A query may be a token for a whole folder, as an Azure container's is. The parts beside an image then need it too.
import { exactUrl } from '../exact-url.js';
import type { Location } from '../location.js';

/** Queries that are known to sign or to select one object, by the parameters that give them away. */
const FOR_ONE_OBJECT: ((query: URLSearchParams) => boolean)[] = [
  (query) => query.has('X-Amz-Signature') || query.has('X-Goog-Signature'),
  // CloudFront's custom policy can have a wildcard.
  (query) => query.has('Signature') && !query.has('Policy'),
  (query) => query.has('sig') && ['b', 'bs', 'bv', 'f'].includes(query.get('sr') ?? ''),
  (query) => query.has('temp_url_sig') && !query.has('temp_url_prefix'),
  (query) => ['versionId', 'versionid', 'generation', 'snapshot'].some((name) => query.has(name)),
];

export function hasQuery(location: Location): boolean {
  return location.kind === 'http' && new URL(location.url).search !== '';
}

/** `part` with the query of `image`, if that may be a token for both. It goes nowhere but in or below their folder. */
export function withFolderToken(part: Location, image: Location): Location | undefined {
  if (part.kind !== 'http' || image.kind !== 'http') return undefined;
  const { search, searchParams } = exactUrl(image.url);
  if (!search || FOR_ONE_OBJECT.some((test) => test(searchParams))) return undefined;
  return part.url.startsWith(new URL('./', image.url).href)
    ? { kind: 'http', url: part.url + search }
    : undefined;
}
