// The URL standard escapes quotes in a query, and curl does not. A signature over the query needs it as written.

/** What the standard escapes in a query, though a request can hold it. */
const NEEDLESSLY_ESCAPED = /(['"<>])/;

/** A URL whose `search` and `href` keep those characters. */
export function exactUrl(text: string, base?: URL): URL {
  const url = new URL(text, base);
  const query = /^[^?#]*\?([^#]*)/.exec(text.trim())?.[1] ?? '';
  if (!NEEDLESSLY_ESCAPED.test(query)) return url;
  const escaped = (part: string): string => new URL(`http://host/?${part}#`).search.slice(1);
  const parts = query.split(NEEDLESSLY_ESCAPED).map((part, index) => (index % 2 ? part : escaped(part)));
  const search = `?${parts.join('')}`;
  return Object.defineProperties(url, {
    search: { value: search },
    href: { get: () => Reflect.get(URL.prototype, 'href', url).replace(/\?[^#]*/, () => search) },
  });
}
