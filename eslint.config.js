import js from '@eslint/js';

const globals = { TextEncoder: 'readonly', console: 'readonly' };

export default [{ ignores: ['**/types'] }, js.configs.recommended, { languageOptions: { globals } }];
