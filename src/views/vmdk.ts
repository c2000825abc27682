export { rawView as ideVmdkView, rawView as scsiVmdkView } from './raw.js';
