import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", "**/node_modules/"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  { files: ["{tests,bench,packaging}/**/*.mjs"], languageOptions: { globals: globals.nodeBuiltin } },
  { files: ["src/**/*.js"], languageOptions: { globals: globals.browser } },
];
