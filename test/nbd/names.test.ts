// Nothing is opened here.
import { expect, test } from 'vitest';
import { parseLocation, spell } from '../../src/sources/location.js';

test.each([
  ['nbd://a.test', ''],
  ['nbd://a.test/', ''],
  ['nbd://a.test//disk', '/disk'],
  ['nbd://a.test/two%20words', 'two words'],
  ['nbd://a.test/a/../b', 'a/../b'],
  ['nbd://a.test/%2e', '.'],
  ['nbd://[::1]:99/disk?x-mine=1&other=2#part', 'disk'],
  ['nbd:a.test:10809:exportname=./a?b', './a?b'],
  ['nbds+unix:///disk?tls-hostname=b.test&socket=/a+b%26c', 'disk'],
  ['nbds://a.test/disk?tls-hostname=b.test&tls-type=x509', 'disk'],
])('%s names the export "%s", and so does its stored spelling', (name, exportName) => {
  const location = parseLocation(name);
  expect(location.exportName).toBe(exportName);
  expect(parseLocation(spell(location))).toEqual(location);
});

test.each([
  ['nbd://a.test?exportname=disk', 'takes no parameter "exportname"'],
  ['nbd:///disk?socket=/s', 'takes no parameter "socket"'],
  ['nbd+unix:///disk', 'expected nbd+unix:///EXPORT?socket=PATH'],
  ['nbds://a.test?tls-hostname=a%00', 'no valid host name'],
])('%s is refused', (name, message) => {
  expect(() => parseLocation(name)).toThrow(message);
});

test.each([
  ['nbd://a.test:1/top', 'base', 'nbd://a.test:1/base'],
  ['nbd://a.test:1//srv/top', 'base', 'nbd://a.test:1//srv/base'],
  ['nbd://a.test:1/d/e/top', './x/../../base', 'nbd://a.test:1/d/base'],
  ['nbd://a.test:1/d/top', '../../base', 'nbd://a.test:1/base'],
  ['s3://pail//d//top', 'base', 's3://pail//d//base'],
])('beside %s, %s is %s', (top, name, expected) => {
  expect(spell(parseLocation(name, parseLocation(top)))).toBe(expected);
});
