import type { OptionTable, ValuesOf } from './declare.js';
import { FILE, LOCATION, SIZE, SWITCH } from './values.js';

/** What is fetched ahead from a server, and where it is kept. */
export const CACHE_OPTIONS = {
  remoteCache: { type: FILE, value: 'dir', help: 'keep fetched blocks in this folder' },
  remoteCacheSize: { type: SIZE, value: 'size', help: 'the most that --remote-cache holds (default: 10G)' },
  assumeUnchanged: {
    type: SWITCH,
    help: 'promise that the content at a URL never changes, so that the cache and mirrors are used whatever its ETag',
  },
  offline: { type: SWITCH, help: 'read remote images from the cache alone' },
  tempCacheSize: {
    type: SIZE,
    value: 'size',
    help: 'without --remote-cache, the most that is kept in a temporary file (default: 1G; 0 for none)',
  },
  readAround: {
    type: SIZE,
    value: 'size',
    help: 'the most that is fetched beside a read from a far server (default: 6M; 0 for nothing)',
  },
  recordProfile: {
    type: FILE,
    value: 'file',
    help: 'write a profile of what is read from servers, for --prefetch',
  },
  prefetch: { type: LOCATION, value: 'file|url', help: 'fetch what this profile lists, before it is read' },
} satisfies OptionTable;

export const FILL_OPTIONS = {
  fill: {
    type: SWITCH,
    help: 'fetch the whole image into --remote-cache, while the mount is idle',
  },
} satisfies OptionTable;

export type FillOptions = ValuesOf<typeof FILL_OPTIONS>;
export type CacheOptions = ValuesOf<typeof CACHE_OPTIONS>;
