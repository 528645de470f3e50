// Paths are relative to the repository's root, where scripts/lint-checker runs.
import js from "@eslint/js";

const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe", "write"];

export default [
  js.configs.recommended,
  // tsc knows which names exist.
  {
    rules: {
      "no-undef": "off",
      eqeqeq: "error",
      "prefer-const": "error",
      "no-var": "error",
      "one-var": ["error", "never"],
    },
  },
  {
    files: ["src/report/checker/*.js"],
    languageOptions: { sourceType: "script", ecmaVersion: 2022 },
    rules: {
      // The files are joined into one script, and use each other's names.
      "no-unused-vars": ["error", { vars: "local" }],
      "no-eval": "error",
      "no-new-func": "error",
      "no-restricted-globals": ["error", "fetch", "XMLHttpRequest", "WebSocket", "localStorage", "navigator"],
      "no-restricted-properties": ["error", ...markup.map((property) => ({ property }))],
    },
  },
];
