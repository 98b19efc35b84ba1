// The choice between light, dark and the system's theme.

import { find } from "./dom.js";
import { keepChoice } from "./storage.js";

const choice = find("theme", HTMLSelectElement);
const apply = () => (document.documentElement.dataset.theme = choice.value);

keepChoice(choice);
choice.addEventListener("change", apply);
apply();
