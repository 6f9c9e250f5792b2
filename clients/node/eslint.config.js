// For every script of the repository. tests/run uses it from the root.
import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/target/"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: ["error", "smart"], "prefer-const": "error" } },
  { files: ["src/admin/page/*.js"], languageOptions: { globals: globals.browser } },
];
