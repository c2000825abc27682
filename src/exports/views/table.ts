import type { ViewName } from '../../options/view.js';
import type { View } from './view.js';

export const VIEWS = {
  raw: { extension: '.dd', load: async () => (await import('./raw.js')).rawView },
  dmg: { extension: '.dmg', load: async () => (await import('./raw.js')).rawView },
  vdi: { extension: '.vdi', load: async () => (await import('./vdi/index.js')).vdiView },
  vhd: { extension: '.vhd', load: async () => (await import('./vhd.js')).vhdView },
  vmdk: { extension: '.vmdk', load: async () => (await import('./vmdk.js')).ideVmdkView },
  vmdks: { extension: '.vmdk', load: async () => (await import('./vmdk.js')).scsiVmdkView },
} satisfies Record<ViewName, { extension: string; load(): Promise<View> }>;
