-- Spells a whole number in full: tostring drops digits, and Redis may pick an exponent.
return function(number)
  return string.format('%.0f', number)
end
