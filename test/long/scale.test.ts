import { testScale } from '../hostile/scale.js';

testScale({ gibibytes: 1024, depth: 100, files: 1490, tell: console.log });
