import type { OptionTable, ValuesOf } from './declare.js';
import { FILE, LOCATION, SIZE, SWITCH } from './values.js';

/** What is fetched ahead from a server, and where it is kept. */
export const CACHE_OPTIONS = {
  remoteCache: { type: FILE, value: 'dir', help: 'keep fetched blocks in this folder' },
  remoteCacheSize: { type: SIZE, value: 'size', help: 'the most that folder holds (default: 10G)' },
  assumeUnchanged: { type: SWITCH, help: 'reuse the cache even if the server has no validator, as with NBD' },
  offline: { type: SWITCH, help: 'read remote images from the cache alone' },
  tempCacheSize: {
    type: SIZE,
    value: 'size',
    help: 'with no such folder, the most kept in a nameless temporary file (default: 1G; 0 for none)',
  },
  readAround: {
    type: SIZE,
    value: 'size',
    help: 'the most that is fetched beside a read from a far server (default: 4M; 0 for nothing)',
  },
  recordProfile: { type: FILE, value: 'file', help: 'note what is read from servers' },
  prefetch: { type: LOCATION, value: 'file|url', help: 'fetch what a profile noted, ahead of the reader' },
} satisfies OptionTable;

export const FILL_OPTIONS = {
  fill: {
    type: SWITCH,
    help: 'fetch the whole image into --remote-cache, whenever the mount leaves the server alone',
  },
} satisfies OptionTable;

export type FillOptions = ValuesOf<typeof FILL_OPTIONS>;
export type CacheOptions = ValuesOf<typeof CACHE_OPTIONS>;
