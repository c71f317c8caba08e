// A modal dialog with a form.

import { createButton, createElement } from "./dom.js";

/**
 * Show a dialog, and resolve to true if it was submitted successfully. `onSubmit` receives the
 * form's controls and `canOverwrite`. If it throws, the dialog stays open and shows the error.
 */
export function showDialog(title, content, submitLabel, onSubmit, className = "") {
  const errorMessage = createElement("p", { className: "fault", role: "alert", hidden: true });
  const submitButton = submitLabel && createElement("button", { className: "main" }, submitLabel);
  const cancelButton = createButton(submitLabel ? "Cancel" : "Close", () => dialog.close());
  const form = createElement(
    "form",
    {},
    createElement("h2", {}, title),
    content,
    errorMessage,
    createElement("footer", {}, submitButton, cancelButton),
  );
  const dialog = createElement("dialog", { ariaLabel: title, className }, form);
  let canOverwrite = false;
  form.oninput = () => {
    canOverwrite = false;
    if (submitButton) submitButton.textContent = submitLabel;
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    submitButton.disabled = true;
    try {
      await onSubmit(form.elements, canOverwrite);
      dialog.close("done");
    } catch (error) {
      Object.assign(errorMessage, { hidden: false, textContent: error.message });
      canOverwrite = Boolean(error.exists);
      submitButton.textContent = canOverwrite ? "Replace" : submitLabel;
    }
    submitButton.disabled = false;
  };
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    };
  });
}
