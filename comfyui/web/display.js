// Shows what display.py sends on its node. ComfyUI's own progress text is cleared when a run ends.

import { api } from "../../scripts/api.js";
import { app } from "../../scripts/app.js";

const WIDGET = "dit-kernels-text";
const LINE_HEIGHT = 17;

// The id of a node inside a subgraph is a path, such as "12:5".
function findNode(id) {
  let graph = app.rootGraph ?? app.graph;
  let node;
  for (const step of id.split(":")) {
    node = graph?.getNodeById(step);
    graph = node?.subgraph;
  }
  return node;
}

function addWidget(node) {
  const element = document.createElement("div");
  element.style.cssText = `font: 13px/${LINE_HEIGHT}px sans-serif; color: var(--input-text); white-space: pre-wrap; overflow: auto`;
  const getMinHeight = () => (element.textContent.split("\n").length + 2) * LINE_HEIGHT;
  // The text goes neither into the saved workflow nor into the next prompt.
  const widget = node.addDOMWidget(WIDGET, WIDGET, element, { serialize: false, getMinHeight });
  widget.serialize = false;
  return widget;
}

app.registerExtension({
  name: "dit-kernels.display",
  setup() {
    api.addEventListener("dit_kernels.text", ({ detail }) => {
      const node = findNode(detail.node);
      // The user may have turned to another workflow.
      if (!node?.type.startsWith("DitKernels")) return;
      const widget = node.widgets?.find(({ name }) => name === WIDGET) ?? addWidget(node);
      widget.element.textContent = detail.text;
      node.setSize([node.size[0], Math.max(node.size[1], node.computeSize()[1])]);
      node.setDirtyCanvas(true, true);
    });
  },
});
