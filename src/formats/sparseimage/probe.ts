import { startsWith } from '../../disk/sample.js';

export const probeSparseImage = startsWith('sprs\0\0\0\x03');
