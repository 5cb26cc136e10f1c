"use strict";

const comparison = document.getElementById("comparison");

document.addEventListener("input", ({ target }) => {
  if (target.id === "split") {
    comparison.style.setProperty("--split", `${target.value}%`);
  } else if (target.name === "colours") {
    comparison.querySelectorAll(".composite").forEach((composite, index) => {
      composite.hidden = index !== Number(target.value);
    });
  } else if (target.id === "show-flags") {
    document.getElementById("flags").hidden = !target.checked;
  }
});
