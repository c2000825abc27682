export { rawView as vhdView } from './raw.js';
