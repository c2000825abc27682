import type { FolderKind } from '../format.js';
import type { Sample } from '../../disk/sample.js';

export const BUNDLE_TYPE = 'com.apple.diskimage.sparsebundle';

/** Time Machine has its own name for them. */
export const BUNDLE: FolderKind = {
  name: /\.(sparse|backup)bundle$/i,
  neverFile: true,
  mainFile: (names = ['Info.plist']) => ['Info.plist', 'Info.bckup'].find((name) => names.includes(name)),
};

export function probeSparseBundle({ head }: Sample): boolean {
  return head.includes(`>${BUNDLE_TYPE}<`) && /^\s*<(\?xml|!DOCTYPE|plist)\b/.test(head.toString());
}
